/* The ring is cut into equal arcs, and every member has one virtual node in each, at a place that
 * follows from its id and the arc's number. So the virtual nodes near a position can be worked out
 * when they are needed, and no table of them is ever built. */
#include "src/cluster/policy.h"
#include "src/cluster/private.h"

enum {
    ARC_BITS = 12, /* 4,096 virtual nodes for each member. */
    OFFSET_BITS = 64 - ARC_BITS,
};

#define ARC_LENGTH (UINT64_C(1) << OFFSET_BITS)

/* The `arc`th output of SplitMix64 from the seed, which is the start of the member's id. */
static uint64_t virtual_node(uint64_t seed, uint64_t position)
{
    const uint64_t arc = position >> OFFSET_BITS;
    uint64_t mixed = seed + (arc + 1) * UINT64_C(0x9e3779b97f4a7c15);

    mixed = (mixed ^ mixed >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    mixed = (mixed ^ mixed >> 27) * UINT64_C(0x94d049bb133111eb);
    mixed ^= mixed >> 31;
    return arc << OFFSET_BITS | mixed >> ARC_BITS;
}

/* How far it is from `position` to the peer's next virtual node. */
static uint64_t distance_to(const struct peer *peer, uint64_t position)
{
    const uint64_t seed = load_u64(peer->id.bytes);
    const uint64_t here = virtual_node(seed, position);

    return (here >= position ? here : virtual_node(seed, position + ARC_LENGTH)) - position;
}

uint64_t ring_version(const struct node *node)
{
    return node->cluster->ring_version;
}

static bool anyone_listens(const struct peer_set *members)
{
    for (size_t i = 0; i < members->count; i++) {
        if (members->peers[i]->standing == STANDING_MEMBER && members->peers[i]->address[0] != '\0')
            return true;
    }
    return false;
}

static bool on_ring(const struct peer *peer, bool listeners_only)
{
    return peer->standing == STANDING_MEMBER && (!listeners_only || peer->address[0] != '\0');
}

/* The members of the ring in the order in which they follow a position. */
struct walk {
    struct stop {
        uint64_t distance;
        struct peer *peer;
    } * stops;
    size_t count;
};

static struct walk walk_from(const struct node *node, uint64_t position)
{
    const struct peer_set *members = cluster_members(node);
    const bool listeners_only = anyone_listens(members);
    struct walk walk = {.stops = reallocate(NULL, members->count, sizeof *walk.stops)};

    for (size_t i = 0; i < members->count; i++) {
        struct peer *peer = members->peers[i];
        if (on_ring(peer, listeners_only))
            walk.stops[walk.count++] = (struct stop){distance_to(peer, position), peer};
    }
    return walk;
}

/* A walk seldom takes more than a few steps, so picking beats sorting. */
static struct peer *walk_next(struct walk *walk)
{
    size_t nearest = 0;

    if (walk->count == 0)
        return NULL;
    for (size_t i = 1; i < walk->count; i++) {
        if (walk->stops[i].distance < walk->stops[nearest].distance)
            nearest = i;
    }
    struct peer *peer = walk->stops[nearest].peer;
    walk->stops[nearest] = walk->stops[--walk->count];
    return peer;
}

static size_t add_every_member(const struct peer_set *members, struct peer_set *set)
{
    const size_t given = set->count;
    size_t replaced = 0;

    for (size_t i = 0; i < members->count; i++) {
        struct peer *peer = members->peers[i];
        if (!on_ring(peer, false) || peer_set_has(&(struct peer_set){set->peers, given}, peer))
            continue;
        if (peer->watch->replaced)
            replaced++;
        else
            peer_set_append(set, peer);
    }
    return set->count + replaced;
}

size_t ring_holders(struct node *node, uint64_t position, uint64_t replicas, struct peer_set *set)
{
    if (replicas == QUORUM_ALL)
        return add_every_member(cluster_members(node), set);
    if (set->count >= replicas)
        return set->count;

    struct walk walk = walk_from(node, position);
    size_t replaced = 0;
    struct peer *peer;
    while (set->count < replicas && (peer = walk_next(&walk)) != NULL) {
        if (peer_set_has(set, peer))
            continue;
        if (peer->watch->replaced)
            replaced++;
        else
            peer_set_append(set, peer);
    }
    free(walk.stops);
    return (size_t)MIN(set->count + replaced, replicas);
}

void ring_targets(struct node *node, uint64_t position, const struct peer_set *holders,
                  struct peer_set *out)
{
    const size_t given = out->count;
    size_t missing = 0;

    for (size_t i = 0; i < holders->count; i++) {
        if (!peer_usable(holders->peers[i]))
            missing++;
        else if (!peer_set_has(&(struct peer_set){out->peers, given}, holders->peers[i]))
            peer_set_append(out, holders->peers[i]);
    }
    if (missing == 0 || holders->count >= cluster_members(node)->count)
        return;

    struct walk walk = walk_from(node, position);
    struct peer *peer;
    while (missing > 0 && (peer = walk_next(&walk)) != NULL) {
        if (peer_usable(peer) && !peer_set_has(holders, peer)) {
            peer_set_add(out, peer);
            missing--;
        }
    }
    free(walk.stops);
}
