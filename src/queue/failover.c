#include "src/queue/failover.h"

#include "src/queue/catch_up.h"
#include "src/queue/choose.h"
#include "src/queue/commit.h"
#include "src/queue/place.h"
#include "src/queue/rehome.h"
#include "src/store/store.h"

#include <inttypes.h>

static size_t deliverer_rank(const struct lane *lane)
{
    return (size_t)(lane->head.term % lane->owner_count);
}

bool lane_delivers(const struct lane *lane)
{
    return deliverer_rank(lane) == lane->own_rank && lane->stored_term == lane->head.term;
}

/* The process was frozen for so long that its peers may have given it up. */
static bool stalled(const struct queues *queues)
{
    const struct node_config *config = &queues->node->config;

    return env_now_ms(queues->node->env) - queues->ticked_ms >
           config->heartbeat_ms + config->dead_after_ms / 2;
}

static bool given_up(const struct queues *queues, const struct peer *peer)
{
    if (peer == NULL || peer->state != PEER_TERMINATED)
        return false;
    return peer->standing == STANDING_GONE ||
           (!stalled(queues) && env_now_ms(queues->node->env) >= queues->trust_silence_ms);
}

const char *lane_awaited_owner(struct lane *lane)
{
    struct queues *queues = lane->queue->queues;

    for (size_t rank = 0; rank < lane->owner_count; rank++) {
        struct peer *peer = lane_owner(lane, rank);
        if (peer == NULL)
            return "a member that this node has not met";
        if (peer->self || given_up(queues, peer))
            continue;
        const struct contact *contact = contact_of(queues, peer);
        /* The second: it is back, and failover_peer_changed has yet to hear of it. */
        if ((contact->doubted && contact->doubted_at >= lane->made_at) ||
            (contact->silent && peer->state == PEER_ACTIVE) || stalled(queues))
            return peer->name;
    }
    return NULL;
}

bool lane_current(struct lane *lane)
{
    return lane_delivers(lane) && lane_awaited_owner(lane) == NULL &&
           !store_salvaging(queue_node(lane->queue)->data);
}

size_t lane_successor(struct lane *lane)
{
    for (size_t step = 1; step < lane->owner_count; step++) {
        const size_t rank = (lane->own_rank + step) % lane->owner_count;
        if (lane_owner(lane, rank) != NULL && choose_eligible(lane_owner(lane, rank)))
            return rank;
    }
    return lane->own_rank;
}

bool lane_offered(struct lane *lane)
{
    const struct queues *queues = lane->queue->queues;
    const enum standing standing = cluster_self(queues->node)->standing;

    if (queues->stopping || standing == STANDING_GONE || !lane_current(lane))
        return false;
    return standing == STANDING_MEMBER || lane_successor(lane) == lane->own_rank;
}

void failover_hear_term(struct lane *lane, uint64_t term, struct peer *from)
{
    struct queues *queues = lane->queue->queues;

    if (term <= lane->head.term)
        return;
    if (lane_delivers(lane) && lane->live && term % lane->owner_count != lane->own_rank)
        env_note(queues->node->env, LEVEL_INFO,
                 "%s: another owner has adopted messages that this node was to deliver",
                 shown(queue_name(lane->queue)).text);
    lane->head.term = term;
    /* Whoever hands a lane over may know of acknowledgements that have not come here. */
    if (deliverer_rank(lane) == lane->own_rank && !from->self)
        contact_doubt(contact_of(queues, from));
    failover_review_soon(queues);
}

static void on_term_stored(void *context, UNUSED const struct error *err)
{
    ((struct lane *)context)->storing_term = false;
}

/* From now on the lane's head tells every owner who asks, even before it is on disk. */
static void pass_to(struct lane *lane, size_t rank)
{
    const size_t steps = (rank + lane->owner_count - deliverer_rank(lane)) % lane->owner_count;

    lane->head.term = MIN(lane->head.term + steps, LANE_TERM_MAX);
}

static bool should_adopt(struct lane *lane)
{
    const struct queues *queues = lane->queue->queues;
    size_t rank = deliverer_rank(lane);

    if (rank == lane->own_rank || queues->stopping ||
        cluster_self(queues->node)->standing == STANDING_GONE)
        return false;
    for (; rank != lane->own_rank; rank = (rank + 1) % lane->owner_count) {
        if (!given_up(queues, lane_owner(lane, rank)))
            return false;
    }
    return true;
}

static bool should_hand_over(struct lane *lane)
{
    return cluster_self(queue_node(lane->queue))->standing == STANDING_LEAVING &&
           lane->hold_count == 0 && lane->unconfirmed.count == 0 && lane_current(lane);
}

/* A claim passes over a message while another copy of it, in another lane, is held. */
static bool has_passed_over(const struct lane *lane)
{
    return lane->claim_from == LANE_END &&
           lane->totals.messages > lane->totals.dead + lane->totals.damaged + lane->hold_count;
}

static void review_lane(struct lane *lane)
{
    struct queue *queue = lane->queue;

    if (should_adopt(lane)) {
        env_note(queue_node(queue)->env, LEVEL_INFO,
                 "%s: adopted %" PRIu64 " messages, since %s is terminated",
                 shown(queue_name(queue)).text, lane->totals.messages,
                 shown(lane_owner(lane, deliverer_rank(lane))->name).text);
        queue->counters.adopted += lane->totals.messages;
        pass_to(lane, lane->own_rank);
    } else if (should_hand_over(lane)) {
        pass_to(lane, lane_successor(lane));
    }
    if (lane->stored_term < lane->head.term && !lane->storing_term) {
        struct update update = {0};
        lane->storing_term = true;
        commit_start(lane, &update, COMMIT_THIS_NODE, (struct completion){on_term_stored, lane});
    }
    const bool offered = lane_offered(lane);
    if (offered && (!lane->was_offered || has_passed_over(lane)))
        lane_rewind(lane, 0);
    lane->was_offered = offered;
    rehome_consider(lane);
}

static void review(void *context)
{
    struct queues *queues = context;

    if (queues->node->closing)
        return;
    place_review(queues);
    catch_up_start_due(queues);
    list_each (at, &queues->all) {
        const struct queue *queue = CONTAINER_OF(at, struct queue, link);
        if (queue_destroyed(queue))
            continue;
        list_each (live, &queue->live)
            review_lane(CONTAINER_OF(live, struct lane, live_link));
    }
}

void failover_review_soon(struct queues *queues)
{
    if (!queues->node->closing && !timer_running(&queues->review))
        timer_start(queues->node->env, &queues->review, 0, review, queues);
}

static void look_at(struct queues *queues, struct peer *peer)
{
    struct contact *contact = contact_of(queues, peer);
    const bool silent = peer->state == PEER_SUSPECT || peer->state == PEER_TERMINATED;

    if (contact->silent && !silent) {
        contact->round = NULL;
        contact_doubt(contact);
    }
    contact->silent = silent;
    if (peer->state != PEER_TERMINATED)
        contact->terminated_ms = 0;
    else if (contact->terminated_ms == 0)
        contact->terminated_ms = env_now_ms(queues->node->env);
}

static void each_peer(struct queues *queues,
                      void (*visit)(struct queues *queues, struct peer *peer))
{
    const struct peer_set *members = cluster_members(queues->node);

    for (size_t i = 0; i < members->count; i++) {
        if (!members->peers[i]->self)
            visit(queues, members->peers[i]);
    }
}

static void doubt(struct queues *queues, struct peer *peer)
{
    contact_doubt(contact_of(queues, peer));
}

void failover_doubt_all(struct queues *queues)
{
    each_peer(queues, doubt);
}

void failover_peer_changed(struct cluster_observer *observer, struct peer *peer)
{
    struct queues *queues = CONTAINER_OF(observer, struct queues, observer);

    if (queues->all.count == 0)
        return;
    if (!peer->self)
        look_at(queues, peer);
    failover_review_soon(queues);
}

static void on_tick(void *context)
{
    struct queues *queues = context;
    struct node *node = queues->node;

    if (stalled(queues)) {
        queues->trust_silence_ms = env_now_ms(node->env) + node->config.suspect_after_ms;
        failover_doubt_all(queues);
    }
    queues->ticked_ms = env_now_ms(node->env);
    timer_start(node->env, &queues->tick, node->config.heartbeat_ms, on_tick, queues);
    rehome_chase_owners(queues);
    review(queues);
}

void failover_start(struct queues *queues)
{
    struct node *node = queues->node;

    if (timer_running(&queues->tick) || node->closing)
        return;
    queues->ticked_ms = env_now_ms(node->env);
    each_peer(queues, look_at);
    timer_start(node->env, &queues->tick, 0, on_tick, queues);
}
