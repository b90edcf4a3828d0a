#include "src/log/follow.h"

#include "src/log/fetch.h"
#include "src/log/records.h"

enum {
    ASK_HOLDERS_MS = 100, /* How often a node that gets no pushes asks for its followers. */
    ASK_AGAIN_MS = 200,
    LEFT_HISTORIES_MAX = 8,
};

/* How far a follower got on a branch that main has left. */
struct bookmark {
    struct tip reached;
    uint64_t next;
};

struct follower {
    struct log *log;
    struct log_observer observer;
    struct completion wake;
    bool with_hashes;
    uint64_t next;

    uint64_t epoch;
    struct tip reached; /* Of the batch with the last record given; height 0 before the first. */
    struct bookmark left[LEFT_HISTORIES_MAX];
    size_t left_count;
    uint64_t given_before; /* The last number given on the branch left last. */

    struct need need;
    bool waiting;
    bool inside; /* In follower_next, where `wake` must not be called. */
    bool closed;
    struct error failure;
    struct timer timer;
};

struct poll {
    struct log *log;
    struct need need;
};

static void poll_holders(void *context);

static void polled(void *context, const struct error *err UNUSED)
{
    struct poll *poll = context;
    struct log *log = poll->log;

    free(poll);
    if (log->followers > 0 && !log->node->closing)
        timer_start(log->node->env, &log->follow_timer, ASK_HOLDERS_MS, poll_holders, log);
}

static void poll_holders(void *context)
{
    struct log *log = context;
    struct poll *poll = allocate(sizeof *poll);

    poll->log = log;
    poll->need.reads = 1;
    log->used_ms = env_now_ms(log->node->env);
    if (log_exists(log) && need_replicas(log, &poll->need) != 0)
        log_await(log, &poll->need, (struct completion){polled, poll});
    else
        polled(poll, NULL);
}

static void wake_up(void *context)
{
    struct follower *follower = context;

    if (!follower->waiting && !follower->inside)
        complete(follower->wake, NULL);
}

static void on_change(struct log_observer *observer)
{
    wake_up(CONTAINER_OF(observer, struct follower, observer));
}

int follower_open(struct follower **out, struct log *log, uint64_t from, bool with_hashes,
                  struct completion wake, struct need *need, struct error *err)
{
    const struct view view = view_main(log);
    const struct history *history;
    const int code = records_enter(&view, &history, need, err);

    if (code != 0)
        return code;
    struct follower *follower = allocate(sizeof *follower);
    follower->log = log;
    follower->observer.changed = on_change;
    follower->wake = wake;
    follower->with_hashes = with_hashes;
    follower->next = from != 0 ? from : history->tip.totals.records + 1;
    follower->epoch = log->epoch;
    if (from == 0)
        follower->reached = history->tip;
    log_observe(log->node, log, &follower->observer);
    if (log->followers++ == 0)
        timer_start(log->node->env, &log->follow_timer, ASK_HOLDERS_MS, poll_holders, log);
    *out = follower;
    return 0;
}

void follower_close(struct follower *follower)
{
    struct log *log = follower->log;

    log_unobserve(log->node, log, &follower->observer);
    timer_stop(log->node->env, &follower->timer);
    if (--log->followers == 0)
        timer_stop(log->node->env, &log->follow_timer);
    follower->closed = true;
    if (!follower->waiting)
        free(follower);
}

/* Raises `next` past what the follower had of this history when it was at the bookmark. */
static int pass_given(struct follower *follower, const struct history *history,
                      const struct bookmark *bookmark, uint64_t *next, struct error *err)
{
    const uint64_t shared = history_shared(history, &bookmark->reached);
    struct totals given = {0};
    const int code =
        history_before(follower->log, history, shared + 1, &given, &follower->need, err);

    *next = MAX(*next, MIN(given.records + 1, bookmark->next));
    return code;
}

/* Main is on another branch: go on with the first of its records that has not been given. */
static int change_branch(struct follower *follower, const struct history *history,
                         struct error *err)
{
    const struct bookmark here = {follower->reached, follower->next};
    const uint64_t shared = history_shared(history, &here.reached);
    const bool leaves = shared < here.reached.height;

    /* This node has only lost the newest batches, to damage, and they may well come back. */
    if (leaves && shared == history->tip.height)
        return ENODATA;
    if (leaves || (here.reached.height == 0 && follower->left_count > 0)) {
        uint64_t next = 1;
        int code = pass_given(follower, history, &here, &next, err);
        for (size_t i = 0; code == 0 && i < MIN(follower->left_count, LEFT_HISTORIES_MAX); i++)
            code = pass_given(follower, history, &follower->left[i], &next, err);
        if (code != 0)
            return code;
        if (leaves) {
            follower->left[follower->left_count++ % LEFT_HISTORIES_MAX] = here;
            follower->given_before = here.next - 1;
        }
        follower->next = next;
        follower->reached = (struct tip){0};
    }
    follower->epoch = follower->log->epoch;
    return 0;
}

/* The next record is not held. It is passed over only if retention took it, or if every replica
 * that is not known to be down has been asked. */
static bool pass_missing(struct follower *follower, const struct history *history)
{
    struct log *log = follower->log;
    const size_t index = history_segment_beyond(history, MEASURE_RECORDS, follower->next - 1);
    struct gap gap;

    if (history_gap(history, index, &gap) && follower->next > gap.before.records &&
        !log->fetching.gap_settled) {
        timer_start(log->node->env, &follower->timer, ASK_AGAIN_MS, wake_up, follower);
        return false;
    }
    follower->next =
        (follower->next > gap.before.records ? gap.after.records : gap.before.records) + 1;
    return true;
}

/* Gives ENODATA when there is nothing to do but wait for a change. */
static int step(struct follower *follower, struct record *out, struct error *err)
{
    struct log *log = follower->log;
    const struct view view = view_main(log);
    const struct history *history;
    struct opened *opened;

    follower->need.asked_replicas = follower->need.insist = true;
    int code = view_enter(&view, true, &history, &follower->need, err);
    if (code == 0 && follower->epoch != log->epoch)
        code = change_branch(follower, history, err);
    while (code == 0) {
        if (follower->next > history->tip.totals.records)
            return ENODATA;
        code = history_open_record(log, history, follower->next, &opened, &follower->need, err);
        if (code == ENOENT) {
            code = pass_missing(follower, history) ? 0 : ENODATA;
        } else if (code == 0 && follower->next <= follower->given_before &&
                   entries_have_checkpoint(opened->batch.entries)) {
            /* A checkpoint inside a batch repeats that batch's first records. */
            follower->next++;
        } else if (code == 0) {
            code = opened_record(log, opened, follower->next, follower->with_hashes, out, err);
            if (code == 0) {
                follower->next++;
                follower->reached = opened->batch.tip;
                return 0;
            }
        }
    }
    return code;
}

static void awaited(void *context, const struct error *err)
{
    struct follower *follower = context;

    follower->waiting = false;
    if (follower->closed) {
        free(follower);
        return;
    }
    if (err != NULL)
        follower->failure = *err;
    wake_up(follower);
}

int follower_next(struct follower *follower, struct record *out, struct error *err)
{
    int code = EAGAIN;

    follower->inside = true;
    while (code == EAGAIN && !follower->waiting) {
        if (follower->failure.code != 0) {
            *err = follower->failure;
            code = err->code;
            follower->failure.code = 0;
        } else if ((code = step(follower, out, err)) == EAGAIN) {
            follower->waiting = true;
            log_await(follower->log, &follower->need, (struct completion){awaited, follower});
        }
    }
    follower->inside = false;
    if (!follower->waiting)
        follower->need = (struct need){0};
    return code == ENODATA ? EAGAIN : code;
}
