/* gossip_sync: passes over all members. It takes two good ones in a row, since what the first
 * brings from one peer reaches the others only in the second. */
#include "src/sync/engine.h"

#include <inttypes.h>

enum {
    /* A pass ends after this, so that a silent peer keeps no news from the others. It doubles. */
    FIRST_PASS_MS = 2000,
    /* A pass with less time would blame peers that are merely far away. */
    PASS_MIN_MS = 250,
    PAUSE_MS = 100,
    /* How long a peer that cannot be reached is tried, in case it is just starting. */
    GRACE_MS = 3000,
};

struct verdict {
    struct sweep *sweep;
    struct peer *peer;
    struct error err;
};

struct sweep {
    struct gossip *gossip;
    uint64_t started_ms;
    uint64_t timeout_ms;
    uint64_t pass_ms;
    struct verdict *verdicts;
    size_t verdict_count;
    size_t pending;
    uint32_t settled_passes; /* In a row, with no peer that still differed. */
    json_t *behind;
    struct completion completion;
    struct timer pause;
    struct link link;
};

static void start_pass(void *context);

static void finish(struct sweep *sweep, const struct error *err)
{
    const struct completion completion = sweep->completion;

    timer_stop(sweep->gossip->node->env, &sweep->pause);
    list_remove(&sweep->gossip->sweeps, &sweep->link);
    free(sweep->verdicts);
    free(sweep);
    complete(completion, err);
}

static void cancel(struct sweep *sweep)
{
    struct error err;

    error_set(&err, ECANCELED, "the node is stopping");
    finish(sweep, &err);
}

static bool at_fault(const struct verdict *verdict)
{
    return verdict->err.code != 0 && verdict->peer->standing != STANDING_GONE;
}

static void blame(struct sweep *sweep, struct buffer *names, const struct peer *peer,
                  const char *reason)
{
    buffer_print(names, "%s%s", names->size > 0 ? ", " : "", shown(peer->name).text);
    json_array_append_new(sweep->behind, json_pack("{s:o,s:o}", "name", json_name(peer->name),
                                                   "reason", json_sentence(reason)));
}

static void conclude(struct sweep *sweep, uint64_t to_hand_over)
{
    struct buffer names = {0};
    struct error err = {0};
    int code = EHOSTUNREACH;

    for (size_t i = 0; i < sweep->verdict_count; i++) {
        const struct verdict *verdict = &sweep->verdicts[i];
        if (at_fault(verdict)) {
            blame(sweep, &names, verdict->peer, verdict->err.text);
            code = verdict->err.code == ETIMEDOUT ? ETIMEDOUT : code;
        }
    }
    if (names.size == 0 && to_hand_over > 0) {
        code = error_set(&err, ETIMEDOUT, "still has %" PRIu64 " to hand over to other nodes",
                         to_hand_over);
        blame(sweep, &names, cluster_self(sweep->gossip->node), err.text);
    }
    const bool failed = names.size > 0;
    if (failed)
        error_set(&err, code, "not in sync: %s", buffer_text(&names));
    buffer_free(&names);
    finish(sweep, failed ? &err : NULL);
}

static uint64_t elapsed_ms(const struct sweep *sweep)
{
    return env_now_ms(sweep->gossip->node->env) - sweep->started_ms;
}

static void end_pass(struct sweep *sweep)
{
    struct node *node = sweep->gossip->node;
    bool differing = false;
    bool unreachable = false;

    if (node->closing) {
        cancel(sweep);
        return;
    }
    for (size_t i = 0; i < sweep->verdict_count; i++) {
        if (at_fault(&sweep->verdicts[i]))
            *(sweep->verdicts[i].err.code == ETIMEDOUT ? &differing : &unreachable) = true;
    }
    const uint64_t to_hand_over = node_to_hand_over(node);
    const bool waiting = unreachable ? elapsed_ms(sweep) < GRACE_MS : to_hand_over > 0;
    sweep->settled_passes = differing || waiting ? 0 : sweep->settled_passes + 1;
    if (differing)
        sweep->pass_ms = MIN(sweep->pass_ms, sweep->timeout_ms / 2) * 2;
    if (sweep->settled_passes == 2 ||
        elapsed_ms(sweep) + (waiting ? PAUSE_MS : 0) + PASS_MIN_MS > sweep->timeout_ms)
        conclude(sweep, to_hand_over);
    else
        timer_start(node->env, &sweep->pause, waiting ? PAUSE_MS : 0, start_pass, sweep);
}

static void on_verdict(void *context, const struct error *err)
{
    struct verdict *verdict = context;

    if (err != NULL)
        verdict->err = *err;
    if (--verdict->sweep->pending == 0)
        end_pass(verdict->sweep);
}

/* Two nodes that only dial out never meet: they agree by way of those that listen. */
static bool only_indirect(const struct node *node, const struct peer *peer)
{
    const struct peer_set *members = cluster_members(node);

    if (peer_linked(peer))
        return false;
    for (size_t i = 0; i < members->count; i++) {
        if (members->peers[i]->address[0] != '\0')
            return true;
    }
    return false;
}

static void start_pass(void *context)
{
    struct sweep *sweep = context;
    struct node *node = sweep->gossip->node;
    const struct peer_set *members = cluster_members(node);
    const uint64_t left_ms = sweep->timeout_ms - MIN(elapsed_ms(sweep), sweep->timeout_ms);
    const uint64_t pass_ms = left_ms / 2 < sweep->pass_ms ? left_ms : sweep->pass_ms;

    sweep->verdicts = reallocate(sweep->verdicts, members->count + 1, sizeof *sweep->verdicts);
    sweep->verdict_count = 0;
    sweep->pending = 1;
    for (size_t i = 0; i < members->count; i++) {
        struct peer *peer = members->peers[i];
        if (peer->self || only_indirect(node, peer))
            continue;
        struct verdict *verdict = &sweep->verdicts[sweep->verdict_count++];
        *verdict = (struct verdict){.sweep = sweep, .peer = peer};
        sweep->pending++;
        gossip_with(node, peer, pass_ms, (struct completion){on_verdict, verdict});
    }
    if (--sweep->pending == 0)
        end_pass(sweep);
}

void gossip_sync(struct node *node, uint64_t timeout_ms, json_t *behind,
                 struct completion completion)
{
    struct sweep *sweep = allocate(sizeof *sweep);

    *sweep = (struct sweep){.gossip = node->gossip,
                            .started_ms = env_now_ms(node->env),
                            .timeout_ms = timeout_ms,
                            .pass_ms = FIRST_PASS_MS,
                            .behind = behind,
                            .completion = completion};
    list_append(&node->gossip->sweeps, &sweep->link);
    start_pass(sweep);
}

void sweeps_stop(struct gossip *gossip)
{
    /* Those in a pass have ended with their calls of gossip_with. */
    list_each (at, &gossip->sweeps)
        cancel(CONTAINER_OF(at, struct sweep, link));
}
