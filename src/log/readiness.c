/* Whether a writer may append now, and waiting until it may. */
#include "src/log/pull.h"
#include "src/log/push.h"
#include "src/log/writer.h"

/* Accepted and not yet on disk. Past these, writers wait. */
#define LOG_QUEUE_SIZE_MAX (4 * MIB)
#define NODE_QUEUE_SIZE_MAX (16 * MIB)

/* More holders than this are not asked before the first append. */
enum {
    CATCH_UP_PEERS_MAX = 8
};

struct waiting {
    struct link link;
    struct completion completion;
};

struct catch_up {
    struct writer *writer;
    struct pull pull;
};

static void wait_in(struct list *list, struct completion completion)
{
    struct waiting *waiting = allocate(sizeof *waiting);

    waiting->completion = completion;
    list_append(list, &waiting->link);
}

static void release(struct list *list, const struct error *err)
{
    struct list taken = list_take(list);

    for (struct link *link; (link = list_pop(&taken)) != NULL;) {
        struct waiting *waiting = CONTAINER_OF(link, struct waiting, link);
        complete(waiting->completion, err);
        free(waiting);
    }
}

void writers_wake(struct logs *logs, const struct error *err)
{
    release(&logs->waiting_for_room, err);
}

void writer_doubt(struct log *log)
{
    if (log->writer == NULL)
        return;
    log->writer->caught_up = false;
    if (log->writer->settled < log->writer->committed.height)
        quorum_void(log->writer);
}

/* A log with nothing queued always gets its turn, so a busy one cannot starve it. */
static bool has_room(const struct writer *writer)
{
    return writer->queued_bytes < LOG_QUEUE_SIZE_MAX &&
           (writer->log->node->logs->queued_bytes < NODE_QUEUE_SIZE_MAX ||
            writer->queued_bytes < 4 * KIB);
}

struct listening {
    struct log *log;
    struct pull pull;
};

static void listened(void *context, const struct error *err UNUSED)
{
    struct listening *listening = context;

    listening->log->listening = false;
    free(listening);
}

void writer_listen(struct log *log)
{
    const uint64_t now_ms = env_now_ms(log->node->env);
    const uint64_t changes = log->node->logs->cluster_changes;

    if (log->listening || log->control.destroyed || !log_is_writer(log) ||
        log_placement(log)->held ||
        (now_ms < log->listen_due_ms && changes == log->listened_changes))
        return;
    struct listening *listening = allocate(sizeof *listening);
    *listening = (struct listening){log, {.kind = PULL_NEWS, .wanted = 1}};
    log->listening = true;
    log->listen_due_ms = now_ms + WRITER_LISTEN_MS;
    log->listened_changes = changes;
    log_pull(log, &listening->pull, (struct completion){listened, listening});
}

static int check_key(struct log *log, bool taking_over, struct error *err)
{
    const struct peer *writer = cluster_find(log->node, &log->control.writer);

    if (!log_exists(log))
        return log_fail(log, err, ENOENT, "has been destroyed");
    if (log->control.destroyed)
        return log_fail(log, err, EROFS, "has been destroyed; only this archive still has it");
    if (cluster_departing(log->node))
        return log_fail(log, err, EROFS,
                        "would reach no replica: this node is no longer in the cluster; move the "
                        "key to a member with 'replfs key export' and 'key import'");
    if (log->charter.policy.encrypt && !log->secrets.can_read)
        return log_fail(log, err, ENOKEY, "is encrypted, and this node has no key for it");
    if (taking_over ? log->secrets.can_sign : log_is_writer(log))
        return 0;
    return log_fail(log, err, EROFS,
                    "is written by node %s; do this there, or bring the key with "
                    "'replfs key export' and 'key import'",
                    writer != NULL ? shown(writer->name).text : "unknown");
}

static int enter(struct log *log, struct need *need, struct error *err)
{
    struct writer *writer = writer_of(log);

    if (log->node->closing)
        return log_fail(log, err, ECANCELED, "takes nothing more: the daemon is stopping");
    if (!log->indexed)
        return log_fail(log, err, EBUSY, "is being indexed with its new key; try again shortly");
    if (!writer->caught_up || writer->paused || store_salvaging(log->node->data) ||
        (!has_room(writer) && writer->failure.code == 0)) {
        need->kind = NEED_WRITER;
        return EAGAIN;
    }
    return writer_follow_main(writer, err);
}

int writer_enter_for_control(struct log *log, bool taking_over, struct need *need,
                             struct error *err)
{
    const int code = check_key(log, taking_over, err);

    return code != 0 ? code : enter(log, need, err);
}

int writer_enter(struct log *log, uint64_t acks, struct need *need, struct error *err)
{
    int code = check_key(log, false, err);

    if (code == 0 && log->writer != NULL && log->writer->failure.code != 0) {
        *err = log->writer->failure;
        code = err->code;
    }
    if (code == 0)
        code = store_health(log->node->data, err);
    if (code == 0)
        code = enter(log, need, err);
    if (code != 0)
        return code;

    const size_t needed = quorum_of_peers(log, acks);
    const size_t live = needed > 0 ? push_targets(log->writer) : 0;
    if (live < needed)
        return log_fail(
            log, err, EHOSTUNREACH,
            "needs %zu other nodes for its acks, and %zu are in reach; see 'replfs peers'", needed,
            live);
    return 0;
}

/* With no peer in reach it appends all the same, and may fork. */
static void caught_up(void *context, const struct error *err UNUSED)
{
    struct catch_up *catch_up = context;
    struct writer *writer = catch_up->writer;

    writer->log->caught_up |= writer->log->placement.held;
    writer->caught_up = true;
    writer->catching_up = false;
    free(catch_up);
    release(&writer->waiting_to_catch_up, NULL);
}

void writer_await_ready(struct log *log, struct completion completion)
{
    struct writer *writer = writer_of(log);

    if (store_salvaging(log->node->data) || writer->caught_up) {
        wait_in(&log->node->logs->waiting_for_room, completion);
        return;
    }
    wait_in(&writer->waiting_to_catch_up, completion);
    if (!writer->catching_up) {
        struct catch_up *catch_up = allocate(sizeof *catch_up);
        *catch_up = (struct catch_up){writer, {.kind = PULL_NEWS, .wanted = CATCH_UP_PEERS_MAX}};
        writer->catching_up = true;
        log_pull(log, &catch_up->pull, (struct completion){caught_up, catch_up});
    }
}
