/* A node that has just joined, been wiped or become a holder lacks keys that exist, so its "no such
 * key" is worthless. A partition is *settled* on it once it equals the copy of a settled node, or
 * once no member that could have an acknowledged key has anything different. */
#include "src/kv/serve.h"
#include "src/store/store.h"

#include <string.h>

enum {
    RETRY_HEARTBEATS = 2
};

struct census {
    struct kv_store *store;
    struct partition_set asked;
    struct partition_set matched; /* Equal to a settled node's. */
    struct partition_set differing;
    uint64_t ring_version;
    size_t answered;
    struct wait_group *group;
};

struct saving {
    struct store_write write;
    struct kv_store *store;
    uint64_t id;
    struct partition_set settled;
};

struct partition_set census_settled(struct kv_store *store)
{
    struct partition_set settled = *placement_own(store);

    for (size_t i = 0; i < sizeof settled.bits; i++)
        settled.bits[i] &= store->settled.bits[i];
    return settled;
}

bool census_is_settled(struct kv_store *store, size_t index)
{
    return partition_set_has(&store->settled, index) &&
           partition_set_has(placement_own(store), index);
}

size_t census_unsettled(struct kv_store *store)
{
    const struct partition_set *own = placement_own(store);
    size_t count = 0;

    for (size_t i = 0; i < sizeof own->bits; i++) {
        if (own->bits[i] != store->settled.bits[i])
            count += (size_t)__builtin_popcount(own->bits[i] & ~(unsigned)store->settled.bits[i]);
    }
    return count;
}

static int apply_settled(struct store_write *write, struct sql *sql, struct error *err)
{
    const struct saving *saving = CONTAINER_OF(write, struct saving, write);

    return kv_table_put_settled(sql, saving->id, KEY_OF(saving->settled.bits), err);
}

static void on_saved(struct store_write *write, const struct error *err)
{
    struct saving *saving = CONTAINER_OF(write, struct saving, write);

    saving->store->settled_unsaved |= err != NULL;
    free(saving);
}

static void set_settled(struct kv_store *store, const struct partition_set *settled)
{
    struct store *data = store->kv->node->data;

    store->settled_unsaved |= memcmp(settled, &store->settled, sizeof *settled) != 0;
    store->settled = *settled;
    if (!store->settled_unsaved || store_health(data, NULL) != 0)
        return;

    struct saving *saving = allocate(sizeof *saving);
    *saving = (struct saving){
        .write = {.apply = apply_settled, .done = on_saved, .size = sizeof *settled},
        .store = store,
        .id = store->collection->id,
        .settled = *settled,
    };
    store->settled_unsaved = false;
    store_submit(data, &saving->write);
}

void census_found(struct kv_store *store)
{
    set_settled(store, placement_own(store));
}

static void take_answer(struct census *census, struct slice answer)
{
    struct reader reader = reader_of(answer);
    struct partition_set settled = {0};
    struct partition_set equal;
    const struct partition *partition;

    /* What the peer does not mention is empty there. */
    memset(&equal, UINT8_MAX, sizeof equal);
    for (size_t index = 0; (partition = partition_next(census->store, &index)) != NULL; index++)
        partition_set_put(&equal, index, tally_summary(&partition->tally).count == 0);
    read_into(&reader, settled.bits, sizeof settled.bits);
    while (reader_more(&reader)) {
        const size_t index = read_bounded(&reader, PARTITIONS - 1);
        const bool same = read_u64(&reader) ==
                          tally_summary(&partition_get(census->store, index)->tally).fingerprint;
        partition_set_put(&equal, index, same);
        if (!same)
            partition_set_put(&census->differing, index, true);
    }
    if (!reader_done(&reader))
        return;
    census->answered++;
    for (size_t i = 0; i < sizeof equal.bits; i++)
        census->matched.bits[i] |= equal.bits[i] & settled.bits[i];
}

static void on_answer(void *context, struct peer *peer UNUSED, const struct error *err,
                      struct slice answer)
{
    struct census *census = context;

    if (err == NULL)
        take_answer(census, answer);
    wait_group_end(census->group, NULL);
}

static void on_all_answered(void *context, const struct error *err UNUSED)
{
    struct census *census = context;
    struct kv_store *store = census->store;
    struct node *node = store->kv->node;

    if (!node->closing && !kv_destroyed(store) && !store_salvaging(node->data) &&
        census->ring_version == ring_version(node)) {
        const bool enough =
            1 + census->answered + placement_quorum(store, store->collection->policy.acks) >
            cluster_members(node)->count;
        struct partition_set settled = store->settled;
        for (size_t i = 0; i < sizeof settled.bits; i++)
            settled.bits[i] |=
                (uint8_t)(census->asked.bits[i] &
                          (census->matched.bits[i] | (enough ? ~census->differing.bits[i] : 0)));
        set_settled(store, &settled);
    }
    store->counting = false;
    store->census_due_ms = env_now_ms(node->env) + RETRY_HEARTBEATS * node->config.heartbeat_ms;
    free(census);
}

void census_start(struct kv_store *store)
{
    struct node *node = store->kv->node;
    const struct peer_set *members = cluster_members(node);
    const struct partition_set settled = census_settled(store);
    struct buffer body = {0};

    /* A partition that this node has stopped holding will have changed if it comes back. */
    set_settled(store, &settled);
    if (store->counting || env_now_ms(node->env) < store->census_due_ms ||
        census_unsettled(store) == 0)
        return;

    struct census *census = allocate(sizeof *census);
    census->store = store;
    census->ring_version = ring_version(node);
    census->asked = *placement_own(store);
    for (size_t i = 0; i < sizeof settled.bits; i++)
        census->asked.bits[i] ^= settled.bits[i];
    census->group = wait_group_new((struct completion){on_all_answered, census});
    store->counting = true;
    buffer_put_u8(&body, OPERATION_CENSUS);
    kv_key_encode(&(struct kv_key){.store = store}, &body);
    buffer_put_slice(&body, KEY_OF(census->asked.bits));
    for (size_t i = 0; i < members->count; i++) {
        struct peer *peer = members->peers[i];
        if (!peer->self && peer_usable(peer) &&
            kv_call(store->kv, ROUTE_UPKEEP, peer, buffer_slice(&body), on_answer, census, NULL) ==
                0)
            wait_group_share(census->group);
    }
    buffer_free(&body);
    wait_group_end(census->group, NULL);
}
