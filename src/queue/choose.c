#include "src/queue/choose.h"

#include "src/queue/contact.h"

/* The lower score is chosen. These are added to a distance or a random number below them. */
#define SCORE_TOO_NEAR (UINT64_C(1) << 40)
#define SCORE_UNPROVEN (UINT64_C(1) << 42)
#define SCORE_SHUNNED (UINT64_C(1) << 43)

struct candidate {
    struct peer *peer;
    uint64_t score;
};

size_t choose_staying_peers(const struct node *node)
{
    const struct peer_set *members = cluster_members(node);
    size_t count = 0;

    for (size_t i = 0; i < members->count; i++)
        count += !members->peers[i]->self && members->peers[i]->standing == STANDING_MEMBER;
    return count;
}

size_t choose_failures(const struct queue *queue)
{
    const uint64_t failures = queue_policy(queue)->failures;

    return failures != POLICY_UNSET ? (size_t)failures
                                    : choose_staying_peers(queue_node(queue)) > 0;
}

bool choose_eligible(const struct peer *peer)
{
    return !peer->self && peer->standing == STANDING_MEMBER && peer_usable(peer);
}

static bool fresh(const struct queue *queue, struct peer *peer)
{
    return choose_eligible(peer) && !contact_shunned(contact_of(queue->queues, peer));
}

int choose_check(const struct queue *queue, size_t failures, struct error *err)
{
    const struct peer_set *members = cluster_members(queue_node(queue));
    size_t count = 0;

    for (size_t i = 0; i < members->count && count < failures; i++)
        count += choose_eligible(members->peers[i]);
    if (count == failures)
        return 0;
    return error_set(err, EHOSTUNREACH,
                     "%s keeps each message on %zu nodes, and this node reaches only %zu, itself "
                     "included; see 'replfs peers', or lower 'failures' with 'replfs set'",
                     shown(queue_name(queue)).text, failures + 1, count + 1);
}

bool choose_has_fresh(const struct queue *queue, size_t failures)
{
    const struct peer_set *members = cluster_members(queue_node(queue));
    size_t count = 0;

    for (size_t i = 0; i < members->count && count < failures; i++)
        count += fresh(queue, members->peers[i]);
    return count == failures;
}

/* With too few peers beyond min-rtt, the farthest of the others is better than a refusal. */
static uint64_t score_of(const struct queue *queue, struct peer *peer)
{
    const uint64_t min_us = queue_policy(queue)->min_rtt_ms * US_PER_MS;
    const uint64_t penalty = (fresh(queue, peer) ? 0 : SCORE_SHUNNED) +
                             (peer->state == PEER_ACTIVE ? 0 : SCORE_UNPROVEN);

    if (min_us == 0)
        return penalty + env_random_below(queue_node(queue)->env, SCORE_TOO_NEAR);
    return penalty +
           (peer->rtt_us >= min_us ? peer->rtt_us : SCORE_TOO_NEAR + min_us - peer->rtt_us);
}

static int compare_candidates(const void *left, const void *right)
{
    const struct candidate *a = left;
    const struct candidate *b = right;

    return a->score != b->score ? COMPARE(a->score, b->score)
                                : COMPARE(a->peer->index, b->peer->index);
}

static void pick_owners(const struct queue *queue, size_t failures, struct buffer *owners)
{
    const struct peer_set *members = cluster_members(queue_node(queue));
    struct candidate *candidates = allocate(members->count * sizeof *candidates);
    size_t count = 0;

    for (size_t i = 0; i < members->count; i++) {
        if (choose_eligible(members->peers[i]))
            candidates[count++] =
                (struct candidate){members->peers[i], score_of(queue, members->peers[i])};
    }
    sort(candidates, count, sizeof *candidates, compare_candidates);
    buffer_put_slice(owners, BYTES_OF(queue_node(queue)->id));
    for (size_t i = 0; i < failures; i++)
        buffer_put_slice(owners, BYTES_OF(candidates[i].peer->id));
    free(candidates);
}

static void close_spent_lanes(struct queue *queue, size_t count)
{
    for (size_t i = queue->open_count; i-- > 0;) {
        if (queue->open[i]->head.term > 0 || queue->open[i]->next_number + count > LANE_END)
            queue->open[i] = queue->open[--queue->open_count];
    }
}

static bool lane_suits(struct lane *lane, size_t failures)
{
    for (size_t rank = 1; rank < lane->owner_count; rank++) {
        if (!fresh(lane->queue, lane_owner(lane, rank)))
            return false;
    }
    return lane->owner_count == failures + 1;
}

/* Where in `open` the lane for these owners is or belongs. Every lane costs a row for good, so once
 * there are enough, a random one of them stands in for a random choice of owners. */
static size_t open_place(struct queue *queue, struct slice owners, bool *reuse)
{
    *reuse = true;
    for (size_t i = 0; i < queue->open_count; i++) {
        if (slice_equal(queue->open[i]->head.owners, owners))
            return i;
    }
    if (queue->open_count < OPEN_LANES_MAX) {
        *reuse = false;
        return queue->open_count;
    }
    const size_t place = (size_t)env_random_below(queue_node(queue)->env, OPEN_LANES_MAX);
    *reuse = queue_policy(queue)->min_rtt_ms == 0 &&
             lane_suits(queue->open[place], owners.size / KEY_SIZE - 1);
    return place;
}

static int open_lane(struct queue *queue, struct slice owners, size_t place, struct error *err)
{
    struct node *node = queue_node(queue);
    const struct lane_head head = {
        .id = env_random_u64(node->env), .queue = queue->collection->id, .owners = owners};
    struct lane *lane = NULL;
    const int code = lane_learn(&lane, queue->queues, &head, cluster_self(node), err);

    if (code != 0)
        return code;
    lane->made_at = ++queue->queues->events;
    lane->next_number = 1;
    queue->open[place] = lane;
    queue->open_count = MAX(queue->open_count, place + 1);
    return 0;
}

int choose_lane(struct lane **out, struct queue *queue, size_t failures, size_t count,
                struct error *err)
{
    struct buffer owners = {0};
    bool reuse = false;
    int code = choose_check(queue, failures, err);

    if (code != 0)
        return code;
    close_spent_lanes(queue, count);
    pick_owners(queue, failures, &owners);
    const size_t place = open_place(queue, buffer_slice(&owners), &reuse);
    if (!reuse)
        code = open_lane(queue, buffer_slice(&owners), place, err);
    *out = queue->open[place];
    buffer_free(&owners);
    return code;
}
