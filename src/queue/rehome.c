#include "src/queue/rehome.h"

#include "src/queue/catch_up.h"
#include "src/queue/choose.h"
#include "src/queue/failover.h"
#include "src/queue/place.h"
#include "src/queue/settle.h"

enum {
    MOVE_MESSAGES_MAX = 1024,
    MOVE_BYTES_TARGET = 512 * 1024,
};

struct move {
    struct lane *lane;
    struct message_pile pile;
    struct number_runs damaged;
};

static bool leaving(const struct queues *queues)
{
    return cluster_self(queues->node)->standing == STANDING_LEAVING;
}

static bool dependable(struct queues *queues, struct peer *peer)
{
    const uint64_t terminated_ms = peer->self ? 0 : contact_of(queues, peer)->terminated_ms;

    return peer->standing == STANDING_MEMBER &&
           (terminated_ms == 0 ||
            env_now_ms(queues->node->env) - terminated_ms < queues->node->config.replace_after_ms);
}

/* The lane is current, so all its owners are known. */
static bool needs_move(struct lane *lane, size_t *failures)
{
    struct queues *queues = lane->queue->queues;
    size_t dependable_count = 0;
    bool someone_leaves = false;

    if (leaving(queues)) {
        /* It needs one owner to hand the lane to, who then finds the rest. */
        *failures = 1;
        return lane_successor(lane) == lane->own_rank;
    }
    for (size_t rank = 0; rank < lane->owner_count; rank++) {
        dependable_count += dependable(queues, lane_owner(lane, rank));
        someone_leaves |= lane_owner(lane, rank)->standing == STANDING_LEAVING;
    }
    *failures = MIN(choose_failures(lane->queue), choose_staying_peers(queues->node));
    return someone_leaves || dependable_count <= *failures;
}

static void move_free(struct move *move)
{
    message_pile_free(&move->pile);
    free(move);
}

static void on_finished(void *context, const struct error *err)
{
    struct queues *queues = context;

    queues->rehoming = false;
    if (err == NULL)
        failover_review_soon(queues);
}

static void on_placed(void *context, const struct error *err)
{
    struct move *move = context;
    struct queue *queue = move->lane->queue;

    if (err != NULL) {
        for (size_t i = 0; i < move->pile.count; i++)
            hold_release(hold_find(queue, move->pile.messages[i].id));
        on_finished(queue->queues, err);
    } else {
        struct wait_group *settlement =
            wait_group_new((struct completion){on_finished, queue->queues});
        for (size_t i = 0; i < move->pile.count; i++)
            settle_finish(settlement, hold_find(queue, move->pile.messages[i].id));
        wait_group_end(settlement, NULL);
    }
    move_free(move);
}

static bool gather(void *context, const struct message *message)
{
    struct move *move = context;

    if (hold_find(move->lane->queue, message->id) != NULL ||
        !lane_confirmed(move->lane, message->number))
        return true;
    if (message->damaged) {
        number_runs_add(&move->damaged, (struct number_run){message->number, message->number + 1});
        return true;
    }
    hold_new(move->lane, message, HOLD_CHANGING);
    message_pile_add(&move->pile, message);
    return move->pile.count < MOVE_MESSAGES_MAX && move->pile.size < MOVE_BYTES_TARGET;
}

void rehome_consider(struct lane *lane)
{
    struct queues *queues = lane->queue->queues;
    size_t failures = 0;
    struct error err;

    if (queues->rehoming || lane->totals.messages <= lane->totals.damaged + lane->hold_count ||
        !lane_offered(lane) || !needs_move(lane, &failures) ||
        !choose_has_fresh(lane->queue, failures))
        return;
    struct move *move = allocate(sizeof *move);
    const struct message_scan scan = {
        .numbers = {1, LANE_END}, .bodies = true, .visit = gather, .context = move};
    move->lane = lane;
    /* If the scan fails, what it did read still moves. */
    lane_scan(lane, scan, &err);
    if (move->damaged.count > 0)
        lane_store_damage(lane, &move->damaged, (struct completion){0});
    if (move->pile.count == 0) {
        move_free(move);
        return;
    }
    queues->rehoming = true;
    place_copies(lane->queue, move->pile.messages, move->pile.count, failures,
                 (struct completion){on_placed, move});
}

/* An owner that stays a member and may lack what this node knows of the lane, or NULL. */
static struct peer *owner_behind(struct lane *lane)
{
    if (queue_destroyed(lane->queue) || lane->totals.digest == 0)
        return NULL;
    for (size_t rank = 0; rank < lane->owner_count; rank++) {
        struct peer *peer = lane_owner(lane, rank);
        if (peer != NULL && !peer->self && peer->standing != STANDING_GONE &&
            !lane->owners[rank].agrees)
            return peer;
    }
    return NULL;
}

uint64_t rehome_left_to_hand_over(struct queues *queues)
{
    uint64_t count = queues->placing_bytes > 0 || queues->rehoming;

    if (!leaving(queues))
        return 0;
    for (size_t i = 0; i < queues->lane_count; i++) {
        struct lane *lane = queues->lanes[i];
        count += lane->live ? lane->totals.messages : owner_behind(lane) != NULL;
    }
    return count;
}

const char *rehome_awaited_owner(struct queue *queue)
{
    for (size_t i = 0; leaving(queue->queues) && i < queue->queues->lane_count; i++) {
        struct lane *lane = queue->queues->lanes[i];
        const struct peer *peer = lane->queue == queue ? owner_behind(lane) : NULL;
        if (peer != NULL && !peer_usable(peer))
            return peer->name;
    }
    return NULL;
}

void rehome_chase_owners(struct queues *queues)
{
    for (size_t i = 0; leaving(queues) && i < queues->lane_count; i++) {
        if (!queues->lanes[i]->live && owner_behind(queues->lanes[i]) != NULL)
            catch_up_with_owners(queues->lanes[i]);
    }
}
