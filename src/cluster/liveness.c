/* The life cycle of a peer. Any request or answer shows that it lives, and only an answer that it
 * can be used. A peer that has been quiet is probed, and its silence counts from no earlier than
 * shortly before the first probe: nobody turns suspect for not having been asked. */
#include "src/cluster/private.h"

#define PING_ROUTE "ping"

enum {
    TICKS_PER_SUSPICION = 8,
    TICK_MS_MIN = 5,
    TICK_MS_MAX = 500,
    PROBES_MAX = 8,
    STRETCH_KNEE = 4, /* From here on the stretch grows this many times as slowly. */
    PROBE_TIMEOUT_MS_MIN = 2000,
    /* How long a process may go on talking after its goodbye. */
    GOODBYE_LINGER_MS = 10000,
};

const char *peer_state_name(enum peer_state state)
{
    static const char *const names[] = {
        [PEER_PROSPECT] = "prospect", [PEER_ACTIVE] = "active",         [PEER_SUSPECT] = "suspect",
        [PEER_AWAY] = "away",         [PEER_TERMINATED] = "terminated",
    };

    return names[state];
}

bool peer_linked(const struct peer *peer)
{
    return peer->self || peer->address[0] != '\0' || peer->watch->cluster->self->address[0] != '\0';
}

static bool callable(const struct peer *peer)
{
    return peer->standing != STANDING_GONE && !peer->watch->expels_self &&
           (peer->address[0] != '\0' || peer->watch->relay != NULL);
}

bool peer_usable(const struct peer *peer)
{
    return peer->self || ((peer->state == PEER_ACTIVE || peer->state == PEER_PROSPECT) &&
                          !peer->watch->failed && callable(peer));
}

uint64_t liveness_stretch(const struct cluster *cluster)
{
    const uint64_t steps = howmany(cluster->members.count, SMALL_CLUSTER_SIZE);

    return MAX(MIN(steps, STRETCH_KNEE), howmany(steps, STRETCH_KNEE));
}

static uint64_t clock_us(const struct cluster *cluster)
{
    return cluster->node->env->now_us(cluster->node->env);
}

static uint64_t suspect_after_us(const struct cluster *cluster)
{
    return cluster->node->config.suspect_after_ms * US_PER_MS;
}

static uint64_t tick_ms(const struct cluster *cluster)
{
    const uint64_t share_ms = cluster->node->config.suspect_after_ms / TICKS_PER_SUSPICION;

    return share_ms < TICK_MS_MIN ? TICK_MS_MIN : MIN(share_ms, TICK_MS_MAX);
}

static void set_state(struct peer *peer, enum peer_state state)
{
    struct cluster *cluster = peer->watch->cluster;

    if (state == peer->state)
        return;
    if (peer->standing != STANDING_GONE && peer_linked(peer)) {
        const bool routine = state == PEER_ACTIVE && peer->state == PEER_PROSPECT;
        const bool silent =
            state == PEER_SUSPECT || (state == PEER_TERMINATED && peer->watch->goodbye_us == 0);
        env_note(cluster->node->env, routine ? LEVEL_DEBUG : (silent ? LEVEL_WARNING : LEVEL_INFO),
                 "node %s is %s", shown(peer->name).text, peer_state_name(state));
    }
    peer->state = state;
    peer->watch->terminated_us = state == PEER_TERMINATED ? clock_us(cluster) : 0;
    if (peer->watch->replaced) {
        peer->watch->replaced = false;
        cluster->ring_version++;
    }
}

/* Tells the observers of what has changed. */
static void settle(struct peer *peer)
{
    const bool usable = peer_usable(peer);

    if (usable && !peer->watch->announced_usable)
        relay_poll(peer, true);
    if (usable != peer->watch->announced_usable || peer->state != peer->watch->announced_state)
        cluster_announce(peer->watch->cluster, peer);
}

static bool said_goodbye_lately(const struct peer *peer)
{
    return peer->watch->goodbye_us != 0 &&
           clock_us(peer->watch->cluster) - peer->watch->goodbye_us < GOODBYE_LINGER_MS * US_PER_MS;
}

static void hear(struct peer *peer)
{
    if (peer->standing == STANDING_GONE || said_goodbye_lately(peer))
        return;
    peer->watch->goodbye_us = 0;
    peer->watch->heard_us = clock_us(peer->watch->cluster);
    peer->watch->doubted_us = 0;
    set_state(peer, PEER_ACTIVE);
}

/* A ping and its answer name their process: another than the one that said goodbye is a return. */
static void hear_run(struct peer *peer, uint64_t run)
{
    if (peer->watch->goodbye_us != 0 && run != peer->watch->goodbye_run) {
        peer->watch->goodbye_us = 0;
        hear(peer);
    }
}

static void doubt(struct peer *peer, uint64_t since_us)
{
    if (peer->watch->doubted_us == 0 && since_us >= peer->watch->heard_us)
        peer->watch->doubted_us = since_us;
}

static void on_probe_ended(void *context UNUSED, struct peer *peer, const struct error *err,
                           struct slice answer)
{
    struct reader reader = reader_of(answer);
    const uint64_t run = read_u64(&reader);

    peer->watch->probes--;
    if (err == NULL && !reader.failed)
        hear_run(peer, run);
    settle(peer);
}

/* Each probe that is out holds a connection, and a peer that is only slow needs no more of them. */
static uint64_t probe_pause_us(const struct peer_watch *watch)
{
    return tick_ms(watch->cluster) * US_PER_MS * MAX(watch->probes, 1);
}

static void probe(struct peer *peer)
{
    struct peer_watch *watch = peer->watch;
    struct node *node = watch->cluster->node;
    struct buffer body = {0};

    if (node->closing || watch->probes >= PROBES_MAX)
        return;
    watch->probed_us = clock_us(watch->cluster);
    if (!callable(peer))
        return;
    watch->probes++;
    buffer_put_u64(&body, watch->cluster->run);
    net_call(node, peer, PING_ROUTE, &body,
             MAX(node->config.suspect_after_ms, PROBE_TIMEOUT_MS_MIN), on_probe_ended, NULL);
}

static void on_ping(void *context, struct request *request)
{
    const struct cluster *cluster = context;
    struct reader reader = reader_of(request->body);
    struct peer *peer = request->peer;
    const uint64_t run = read_u64(&reader);
    struct buffer answer = {0};

    if (reader.failed) {
        request_refuse_malformed(request);
        return;
    }
    buffer_put_u64(&answer, cluster->run);
    request_answer(request, &answer);
    hear_run(peer, run);
    settle(peer);
}

void liveness_requested(struct peer *peer)
{
    struct peer_watch *watch = peer->watch;
    const bool returned = peer->state != PEER_ACTIVE && !said_goodbye_lately(peer);
    const bool probed_lately = clock_us(watch->cluster) - watch->probed_us < probe_pause_us(watch);

    if (watch->refuses_self)
        watch->failed = watch->refuses_self = false;
    /* The first request after a silence gets a probe at once; a stream of them, one a tick. */
    if (watch->failed && (returned || !probed_lately || watch->heard_us < watch->failed_us))
        probe(peer);
    hear(peer);
    settle(peer);
}

/* Answers also wait for disks and for other nodes, so the least of a while's samples is the one
 * that speaks of the network. */
static void sample_rtt(struct peer *peer, uint64_t sample_us, uint64_t now_us)
{
    struct peer_watch *watch = peer->watch;

    sample_us = MAX(sample_us, 1);
    if (watch->rtt_least_us == 0 || sample_us < watch->rtt_least_us)
        watch->rtt_least_us = sample_us;
    if (peer->rtt_us == 0 || sample_us < peer->rtt_us)
        peer->rtt_us = sample_us;
    if (now_us - watch->rtt_window_us >= suspect_after_us(watch->cluster) / 2) {
        peer->rtt_us = (peer->rtt_us + watch->rtt_least_us) / 2;
        watch->rtt_window_us = now_us;
        watch->rtt_least_us = 0;
    }
}

static void fail(struct peer *peer, uint64_t started_us)
{
    struct peer_watch *watch = peer->watch;
    const bool first = !watch->failed;

    /* A later answer outweighs a slow failure. */
    if (watch->answered_us > started_us)
        return;
    watch->failed = true;
    doubt(peer, started_us);
    if (first)
        watch->failed_us = clock_us(watch->cluster);
    if (first && watch->probes == 0)
        probe(peer);
}

void liveness_called(const struct call *call, bool answered, const struct error *err)
{
    struct peer *peer = call->peer;
    struct peer_watch *watch = peer->watch;
    const struct slice route = slice_text(call->outgoing.route);
    const uint64_t now_us = clock_us(watch->cluster);
    const int code = err != NULL ? err->code : 0;

    if (call->node->closing || peer->standing == STANDING_GONE || (!answered && code == ECANCELED))
        return;
    if (!answered || code == ESHUTDOWN) {
        watch->refuses_self = false;
        fail(peer, call->started_us);
    } else if (code == EKEYREVOKED && slice_equal(route, slice_text(PING_ROUTE))) {
        watch->expels_self = true;
        leave_retire(watch->cluster);
    } else if (code == EACCES && slice_equal(route, slice_text(PING_ROUTE))) {
        /* It has yet to learn of this node, unless it has called since. */
        if (watch->heard_us <= call->started_us)
            watch->failed = watch->refuses_self = true;
    } else if (code == EKEYREVOKED || code == EACCES) {
        /* Only a probe tells a refusal of this node from one of the request. */
        if (watch->probes == 0)
            probe(peer);
    } else {
        watch->failed = watch->refuses_self = false;
        watch->answered_us = now_us;
        if (!slice_equal(route, slice_text(POLL_ROUTE)))
            sample_rtt(peer, now_us - call->started_us, now_us);
        hear(peer);
    }
    settle(peer);
}

void liveness_goodbye(struct peer *peer, uint64_t run, uint64_t back_in_ms)
{
    struct peer_watch *watch = peer->watch;

    watch->goodbye_us = clock_us(watch->cluster);
    watch->goodbye_run = run;
    watch->back_us = watch->goodbye_us + back_in_ms * US_PER_MS;
    set_state(peer, back_in_ms > 0 ? PEER_AWAY : PEER_TERMINATED);
    settle(peer);
}

void liveness_reconsider(struct peer *peer)
{
    static const struct error gone = {EKEYREVOKED, "the node is no longer a member"};
    const struct cluster *cluster = peer->watch->cluster;

    if (peer->self)
        return;
    if (peer->standing == STANDING_GONE) {
        set_state(peer, PEER_TERMINATED);
        relay_drop(peer, &gone);
    } else if (cluster->ticked_us != 0 &&
               (cluster->members.count <= SMALL_CLUSTER_SIZE || peer->watch->failed)) {
        probe(peer);
        relay_poll(peer, false);
    }
}

/* From a third to a half of suspect-after, and different at the two ends of a link so that one
 * probe serves both. */
static uint64_t quiet_limit_us(const struct peer *peer)
{
    const struct cluster *cluster = peer->watch->cluster;
    const uint64_t mixed = peer->id.bytes[0] ^ cluster->self->id.bytes[1];
    const uint64_t sixth_us = suspect_after_us(cluster) / 6;

    return (2 * sixth_us + sixth_us * mixed / UINT8_MAX) * liveness_stretch(cluster);
}

static bool probe_due(const struct peer *peer, uint64_t now_us)
{
    const struct peer_watch *watch = peer->watch;
    const uint64_t since_probe_us = now_us - watch->probed_us;

    if (peer->state != PEER_ACTIVE && peer->state != PEER_PROSPECT)
        return since_probe_us >= quiet_limit_us(peer);
    if (watch->failed || watch->doubted_us != 0)
        return since_probe_us >= probe_pause_us(watch);
    if (now_us < watch->greet_us)
        return false;
    /* One that only ever calls has shown neither that it can be called nor how far away it is. */
    return now_us - watch->heard_us >= quiet_limit_us(peer) ||
           (peer->rtt_us == 0 && watch->cluster->members.count <= SMALL_CLUSTER_SIZE);
}

static uint64_t silence_us(const struct peer *peer, uint64_t now_us)
{
    const struct peer_watch *watch = peer->watch;

    if (watch->doubted_us == 0)
        return 0;
    return MIN(now_us - watch->heard_us,
               now_us - watch->doubted_us + suspect_after_us(watch->cluster) / 2);
}

static void age(struct peer *peer, uint64_t now_us)
{
    struct peer_watch *watch = peer->watch;
    const struct node_config *config = &watch->cluster->node->config;

    if (peer->state == PEER_AWAY) {
        if (now_us >= watch->back_us)
            set_state(peer, PEER_TERMINATED);
    } else if (peer->state == PEER_TERMINATED) {
        if (!watch->replaced && peer_linked(peer) &&
            now_us - watch->terminated_us >= config->replace_after_ms * US_PER_MS) {
            watch->replaced = true;
            watch->cluster->ring_version++;
            cluster_announce(watch->cluster, peer);
        }
    } else if (silence_us(peer, now_us) >= config->dead_after_ms * US_PER_MS) {
        set_state(peer, PEER_TERMINATED);
    } else if (silence_us(peer, now_us) >= suspect_after_us(watch->cluster)) {
        set_state(peer, PEER_SUSPECT);
    }
}

static void on_tick(void *context)
{
    struct cluster *cluster = context;
    const uint64_t now_us = clock_us(cluster);
    /* While this process stood still it could hear nobody, which is not the peers' fault. */
    const bool stalled =
        now_us - cluster->ticked_us > tick_ms(cluster) * US_PER_MS + suspect_after_us(cluster);

    cluster->ticked_us = now_us;
    timer_start(cluster->node->env, &cluster->tick, tick_ms(cluster), on_tick, cluster);
    for (size_t i = 0; i < cluster->members.count; i++) {
        struct peer *peer = cluster->members.peers[i];
        if (peer->self)
            continue;
        if (stalled && peer->watch->doubted_us != 0)
            peer->watch->doubted_us = now_us;
        age(peer, now_us);
        if (probe_due(peer, now_us)) {
            if (now_us - peer->watch->heard_us >= quiet_limit_us(peer))
                doubt(peer, now_us);
            probe(peer);
        }
        settle(peer);
        relay_poll(peer, false);
    }
}

static void greet_everyone(void *context)
{
    struct cluster *cluster = context;

    cluster->ticked_us = clock_us(cluster);
    timer_start(cluster->node->env, &cluster->tick, tick_ms(cluster), on_tick, cluster);
    for (size_t i = 0; i < cluster->members.count; i++) {
        struct peer *peer = cluster->members.peers[i];
        if (peer->self)
            continue;
        if (cluster->members.count <= SMALL_CLUSTER_SIZE)
            probe(peer);
        else
            peer->watch->greet_us =
                cluster->ticked_us + env_random_below(cluster->node->env, quiet_limit_us(peer) + 1);
        relay_poll(peer, false);
    }
}

void liveness_open(struct cluster *cluster)
{
    net_handle(cluster->node, PING_ROUTE, on_ping, cluster);
    /* From a timer, so that the answers and the calls back find the whole node open. */
    timer_start(cluster->node->env, &cluster->tick, 0, greet_everyone, cluster);
}
