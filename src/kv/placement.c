/* The first bits of a key's position are its partition, and the ring places whole partitions. So
 * what two nodes share, or what must move, is known from tallies without reading a key. */
#include "src/kv/state.h"

#include <string.h>

/* Shared by the stores with one setting of replicas. */
struct placement {
    uint64_t replicas;
    uint64_t ring_version;
    size_t quorum_base;
    struct partition_set own;
    struct peer **holders; /* Of all partitions, one after another. */
    uint32_t starts[PARTITIONS + 1];
};

size_t partition_of(uint64_t position)
{
    return position >> (64 - PARTITION_BITS);
}

uint64_t partition_first(size_t index)
{
    return (uint64_t)index << (64 - PARTITION_BITS);
}

uint64_t partition_last(size_t index)
{
    return partition_first(index) | (UINT64_MAX >> PARTITION_BITS);
}

bool partition_set_has(const struct partition_set *set, size_t index)
{
    return (set->bits[index / 8] >> (index % 8) & 1) != 0;
}

void partition_set_put(struct partition_set *set, size_t index, bool in)
{
    const unsigned bit = 1U << (index % 8);

    set->bits[index / 8] = (uint8_t)(in ? set->bits[index / 8] | bit : set->bits[index / 8] & ~bit);
}

struct partition *partition_get(struct kv_store *store, size_t index)
{
    struct partition **group = &store->groups[index / PARTITIONS_PER_GROUP];

    if (*group == NULL)
        *group = allocate(PARTITIONS_PER_GROUP * sizeof **group);
    return &(*group)[index % PARTITIONS_PER_GROUP];
}

struct partition *partition_next(const struct kv_store *store, size_t *index)
{
    for (; *index < PARTITIONS; ++*index) {
        struct partition *group = store->groups[*index / PARTITIONS_PER_GROUP];
        if (group == NULL)
            *index |= PARTITIONS_PER_GROUP - 1;
        else if (tally_rows(&group[*index % PARTITIONS_PER_GROUP].tally) != 0)
            return &group[*index % PARTITIONS_PER_GROUP];
    }
    return NULL;
}

void partitions_clear(struct kv_store *store)
{
    for (size_t i = 0; i < COUNT_OF(store->groups); i++) {
        free(store->groups[i]);
        store->groups[i] = NULL;
    }
    store->tally = (struct kv_tally){0};
}

void tally_add(struct kv_tally *tally, const struct kv_tally *change)
{
    for (int state = 0; state < KV_STATE_COUNT; state++)
        tally->rows[state] += change->rows[state];
    tally->bytes += change->bytes;
    tally->conflicts += change->conflicts;
    tally->digest_high += change->digest_high;
    tally->digest_low += change->digest_low;
}

int64_t tally_rows(const struct kv_tally *tally)
{
    int64_t rows = 0;

    for (int state = 0; state < KV_STATE_COUNT; state++)
        rows += tally->rows[state];
    return rows;
}

bool state_compared(enum kv_state state)
{
    return state == KV_LIVE || state == KV_UNTIDY || state == KV_TOMBSTONE;
}

struct summary tally_summary(const struct kv_tally *tally)
{
    return (struct summary){
        .count =
            (uint64_t)(tally->rows[KV_LIVE] + tally->rows[KV_UNTIDY] + tally->rows[KV_TOMBSTONE]),
        .fingerprint = ((uint64_t)tally->digest_high << 32) + (uint64_t)tally->digest_low,
    };
}

static void place(struct placement *placement, struct node *node)
{
    const struct peer *self = cluster_self(node);
    struct peer_set holders = {0};
    uint32_t used = 0;

    placement->ring_version = ring_version(node);
    for (size_t index = 0; index < PARTITIONS; index++) {
        placement->quorum_base =
            ring_holders(node, partition_first(index), placement->replicas, &holders);
        for (size_t i = 0; i < holders.count; i++) {
            placement->holders = grow(placement->holders, used, sizeof(struct peer *));
            placement->holders[used++] = holders.peers[i];
        }
        placement->starts[index + 1] = used;
        partition_set_put(&placement->own, index, peer_set_has(&holders, self));
        holders.count = 0;
    }
    peer_set_free(&holders);
}

static const struct placement *placement_of(struct kv_store *store)
{
    struct kv *kv = store->kv;
    const uint64_t replicas = store->collection->policy.replicas;

    if (store->placement == NULL || store->placement->replicas != replicas)
        store->placement = map_get(&kv->placements, KEY_OF(replicas));
    if (store->placement == NULL) {
        store->placement = allocate(sizeof *store->placement);
        store->placement->replicas = replicas;
        map_put(&kv->placements, KEY_OF(replicas), store->placement);
        place(store->placement, kv->node);
    } else if (store->placement->ring_version != ring_version(kv->node)) {
        free(store->placement->holders);
        store->placement->holders = NULL;
        place(store->placement, kv->node);
    }
    return store->placement;
}

struct peer_set placement_holders(struct kv_store *store, size_t index)
{
    const struct placement *placement = placement_of(store);
    const size_t count = placement->starts[index + 1] - placement->starts[index];

    return (struct peer_set){count > 0 ? placement->holders + placement->starts[index] : NULL,
                             count};
}

static uint64_t distance(const struct peer *peer, const struct peer_set *holders)
{
    const uint64_t stand_in = peer_set_has(holders, peer) ? 0 : UINT64_C(1) << 62;

    return stand_in + (peer->self ? 0 : 1 + peer->rtt_us);
}

void placement_targets(struct kv_store *store, size_t index, struct peer_set *out)
{
    const struct peer_set holders = placement_holders(store, index);

    ring_targets(store->kv->node, partition_first(index), &holders, out);
    for (size_t i = 1; i < out->count; i++) {
        struct peer *peer = out->peers[i];
        size_t at = i;
        for (; at > 0 && distance(peer, &holders) < distance(out->peers[at - 1], &holders); at--)
            out->peers[at] = out->peers[at - 1];
        out->peers[at] = peer;
    }
}

const struct partition_set *placement_own(struct kv_store *store)
{
    return &placement_of(store)->own;
}

size_t placement_quorum(struct kv_store *store, uint64_t setting)
{
    return quorum_size(setting, MAX(placement_of(store)->quorum_base, 1));
}

static void placement_free(void *value)
{
    struct placement *placement = value;

    free(placement->holders);
    free(placement);
}

void placements_free(struct kv *kv)
{
    map_clear(&kv->placements, placement_free);
}
