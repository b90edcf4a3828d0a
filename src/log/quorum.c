/* Who waits for which batches to be on how many disks. */
#include "src/log/push.h"
#include "src/log/writer.h"

const uint64_t commit_bucket_bounds_us[COMMIT_BUCKETS] = {
    250, 500, 1000, 2500, 5000, 10000, 25000, 50000, 100000, 250000, 1000000, 5000000,
};

struct waiter {
    struct link link;
    struct height_range heights;
    uint64_t acks;
    bool voided;
    uint64_t reached; /* The wait times out only when this stands still. */
    uint64_t started_us;
    uint64_t deadline_ms;
    struct completion completion;
};

static struct waiter *waiter_of(struct link *link)
{
    return CONTAINER_OF(link, struct waiter, link);
}

/* A writer that will drop its copy counts itself only when one disk is all that was asked for. */
size_t quorum_of_peers(struct log *log, uint64_t acks)
{
    if (acks == ACKS_LOCAL || (acks == 0 && log->control.policy.acks == 1))
        return 0;
    const struct placement *placement = log_placement(log);
    const size_t size =
        quorum_size(acks != 0 ? acks : log->control.policy.acks, placement->quorum_base);
    return placement->held || acks == 1 ? size - 1 : size;
}

/* The height up to which every batch from `first` on is here and on enough peers. */
static uint64_t reach(struct writer *writer, uint64_t first, uint64_t acks)
{
    const size_t peers = quorum_of_peers(writer->log, acks);

    return MIN(writer->committed.height, peers > 0 ? push_reach(writer, first, peers) : UINT64_MAX);
}

static uint64_t waiter_reach(struct writer *writer, const struct waiter *waiter)
{
    return waiter->acks == 0 ? writer->settled : reach(writer, waiter->heights.first, waiter->acks);
}

static void count_commit(struct log *log, const struct waiter *waiter)
{
    struct log_counters *counters = &log->node->logs->counters;
    const uint64_t elapsed_us = log->node->env->now_us(log->node->env) - waiter->started_us;

    for (size_t i = 0; i < COMMIT_BUCKETS; i++)
        counters->commits[i] += elapsed_us <= commit_bucket_bounds_us[i];
    counters->commit_count++;
    counters->commit_total_us += elapsed_us;
}

/* Completions may start new waits, so those that are over leave the list first. */
static void end_waits(struct writer *writer, struct list *over, const struct error *err)
{
    for (struct link *link; (link = list_pop(over)) != NULL;) {
        struct waiter *waiter = waiter_of(link);
        if (err == NULL && waiter->acks != ACKS_LOCAL)
            count_commit(writer->log, waiter);
        complete(waiter->completion, err);
        free(waiter);
    }
}

static void take_waiter(struct writer *writer, struct link *link, struct list *over)
{
    list_remove(&writer->waiters, link);
    list_append(over, link);
}

void quorum_update(struct writer *writer)
{
    struct node *node = writer->log->node;
    const uint64_t reached = reach(writer, writer->settled + 1, 0);
    struct list over = {0};

    writer->settled = MAX(writer->settled, reached);
    list_each (at, &writer->waiters) {
        struct waiter *waiter = waiter_of(at);
        const uint64_t height = waiter_reach(writer, waiter);
        if (waiter->voided)
            continue;
        if (height >= waiter->heights.last) {
            take_waiter(writer, at, &over);
        } else if (height > waiter->reached) {
            waiter->reached = height;
            waiter->deadline_ms = env_now_ms(node->env) + node->config.ack_timeout_ms;
        }
    }
    /* The next batch goes first: waking the callers takes as long as its fsync. */
    writer_pump(writer);
    end_waits(writer, &over, NULL);
}

void quorum_fail(struct writer *writer, uint64_t height, const struct error *err)
{
    const struct error copy = *err;
    struct list over = {0};

    list_each (at, &writer->waiters) {
        if (waiter_of(at)->heights.last > height)
            take_waiter(writer, at, &over);
    }
    end_waits(writer, &over, &copy);
}

static void expire(void *context)
{
    struct writer *writer = context;
    struct log *log = writer->log;
    const uint64_t now_ms = env_now_ms(log->node->env);
    uint64_t next_ms = TIME_NEVER;
    struct list voided = {0};
    struct list over = {0};
    struct error err;

    list_each (at, &writer->waiters) {
        if (waiter_of(at)->voided)
            take_waiter(writer, at, &voided);
        else if (waiter_of(at)->deadline_ms <= now_ms)
            take_waiter(writer, at, &over);
        else
            next_ms = MIN(next_ms, waiter_of(at)->deadline_ms);
    }
    if (next_ms != TIME_NEVER)
        timer_start(log->node->env, &writer->waiter_timer, next_ms - now_ms, expire, writer);
    log_fail(log, &err, EIO, "found damage among records that had not reached their acks");
    end_waits(writer, &voided, &err);
    if (over.count == 0)
        return;
    log->node->logs->counters.quorum_timeouts += over.count;
    log_fail(log, &err, ETIMEDOUT,
             "did not reach its acks within %s; the records stay and will spread",
             format_duration(log->node->config.ack_timeout_ms).text);
    env_note(log->node->env, LEVEL_WARNING, "%s", err.text);
    end_waits(writer, &over, &err);
}

/* The waits end by timer, since damage is found in the middle of a push. */
void quorum_void(struct writer *writer)
{
    struct map_cursor cursor = {0};

    for (struct open_file *file; (file = map_next(&writer->open_files, &cursor)) != NULL;)
        file->abandonments += file->height > writer->settled;
    list_each (at, &writer->waiters)
        waiter_of(at)->voided = waiter_of(at)->acks != ACKS_LOCAL;
    timer_start(writer->log->node->env, &writer->waiter_timer, 0, expire, writer);
}

void quorum_wait(struct writer *writer, struct height_range heights, uint64_t acks,
                 struct completion completion)
{
    struct node *node = writer->log->node;
    struct waiter wait = {.heights = heights, .acks = acks, .completion = completion};

    wait.reached = waiter_reach(writer, &wait);
    if (wait.reached >= heights.last) {
        complete(completion, NULL);
        return;
    }
    if (writer->failure.code != 0 && heights.last > writer->committed.height) {
        complete(completion, &writer->failure);
        return;
    }
    if (node->closing) {
        complete_with(completion, ECANCELED, "the daemon is stopping");
        return;
    }
    wait.started_us = node->env->now_us(node->env);
    wait.deadline_ms = wait.started_us / US_PER_MS + node->config.ack_timeout_ms;
    list_append(&writer->waiters, duplicate(&wait, sizeof wait));
    if (!timer_running(&writer->waiter_timer))
        timer_start(node->env, &writer->waiter_timer, node->config.ack_timeout_ms, expire, writer);
    if (acks != 0 && quorum_of_peers(writer->log, acks) > 0)
        push_from(writer, heights.first);
    writer->urgent_height = MAX(writer->urgent_height, heights.last);
    writer_pump(writer);
}

void quorum_await_idle(struct writer *writer, struct completion completion)
{
    if (writer->drafts.count > 0 || writer->waiters.last == NULL) {
        log_commit(writer->log, completion);
        return;
    }
    const struct waiter *newest = waiter_of(writer->waiters.last);
    quorum_wait(writer, newest->heights, newest->acks, completion);
}
