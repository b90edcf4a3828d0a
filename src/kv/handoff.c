/* Rows in a partition that this node does not hold are hints, or were left by a change of the ring.
 * Either way they go to the holders, and are dropped once all of those have confirmed them on disk.
 * The rows of a destroyed store take the same walk, and go nowhere. */
#include "src/kv/replica.h"
#include "src/kv/serve.h"
#include "src/store/store.h"

enum {
    RETRY_HEARTBEATS = 3
};

#define STEP_BYTES (4 * MIB)

/* One walk over a store's partitions. */
struct pass {
    struct kv_store *store;
    size_t index;
    struct kv_key after; /* Within that partition; with no name it is not begun. */
    bool failed;

    /* The step being gathered. */
    struct list moves;
    uint64_t bytes;
    struct store_write forget;
};

struct move {
    struct kv_key key;
    uint64_t digest;
    enum kv_state state;
    uint64_t ring_version;
    uint64_t replicas;
    struct dots sent; /* Values that the holders have been given. */
    bool more;
    bool confirmed;
    struct wait_group *round;
    struct completion completion;
    struct link link;
};

static void move_end(struct move *move, const struct error *err)
{
    struct kv_store *store = move->key.store;

    /* Had the ring changed, a holder that confirmed might be counting on this node's copy. */
    if (err == NULL && move->confirmed && move->ring_version == ring_version(store->kv->node) &&
        move->replicas == store->collection->policy.replicas)
        replica_drop(&move->key, move->digest, move->state, move->completion);
    else
        complete(move->completion, err);
    dots_free(&move->sent);
    free(move);
}

static void move_send(struct move *move);

static void on_round(void *context, const struct error *err)
{
    struct move *move = context;

    if (err == NULL && move->more)
        move_send(move);
    else
        move_end(move, err);
}

static void on_answer(void *context, struct peer *peer UNUSED, const struct error *err,
                      struct slice answer)
{
    struct move *move = context;

    /* Two nodes that each take the other for the holder must not both let go. */
    move->confirmed &= answer.size > 0 && (answer.data[0] & ANSWER_HOLDER) != 0;
    wait_group_end(move->round, err);
}

static void move_send(struct move *move)
{
    struct kv_store *store = move->key.store;
    const struct peer_set holders = placement_holders(store, partition_of(move->key.position));
    const struct kv_choice values = {&move->sent, KV_VALUE_SIZE_MAX};
    struct buffer body = {0};
    struct copy copy;
    struct error err;

    if (replica_load(&move->key, values, &copy, &err) != 0) {
        move_end(move, &err);
        return;
    }
    kv_change_encode(copy.state == KV_GRAVE ? OPERATION_MERGE_GRAVE : OPERATION_MERGE, &move->key,
                     &copy.record, values, &move->sent, &body);
    move->more = false;
    for (size_t i = 0; i < copy.record.count; i++)
        move->more |= copy.record.versions[i].presence != KV_VALUE_MISSING &&
                      !dots_have(&move->sent, copy.record.versions[i].mark.dot);
    move->confirmed &= copy.digest == move->digest;
    move->round = wait_group_new((struct completion){on_round, move});
    for (size_t i = 0; i < holders.count && copy.record.clock.count > 0; i++) {
        if (peer_usable(holders.peers[i]) && !holders.peers[i]->self &&
            kv_call(store->kv, ROUTE_UPKEEP, holders.peers[i], buffer_slice(&body), on_answer, move,
                    &err) == 0)
            wait_group_share(move->round);
        else
            move->confirmed = false;
    }
    buffer_free(&body);
    kv_record_free(&copy.record);
    wait_group_end(move->round, NULL);
}

static bool gather_row(void *context, const struct kv_row *row)
{
    struct pass *pass = context;
    struct move *move = allocate(sizeof *move);

    pass->after = kv_key_at(pass->store, row->address);
    move->key = pass->after;
    move->digest = row->digest;
    move->state = row->state;
    move->ring_version = ring_version(pass->store->kv->node);
    move->replicas = pass->store->collection->policy.replicas;
    move->confirmed = true;
    list_append(&pass->moves, &move->link);
    pass->bytes += row->bytes;
    return pass->moves.count < STEP_ROWS && pass->bytes < STEP_BYTES;
}

/* While a holder is out of reach nothing can be dropped, so the others are offered the rows only
 * when some node has come or gone. */
static bool worth_moving(struct kv_store *store, size_t index, bool begun)
{
    if (kv_destroyed(store))
        return true;

    const struct peer_set holders = placement_holders(store, index);
    struct partition *partition = partition_get(store, index);
    size_t usable = 0;
    for (size_t i = 0; i < holders.count; i++)
        usable += peer_usable(holders.peers[i]);
    if (usable == 0 || partition_set_has(placement_own(store), index))
        return false;
    if (begun || usable == holders.count)
        return true;
    const bool offered = partition->offered_stamp == store->kv->cluster_stamp;
    partition->offered_stamp = store->kv->cluster_stamp;
    return !offered;
}

static int gather(struct pass *pass, struct error *err)
{
    struct kv_store *store = pass->store;

    pass->bytes = 0;
    for (size_t index = pass->index; partition_next(store, &pass->index) != NULL; pass->index++) {
        if (pass->index != index || pass->after.size == 0)
            pass->after = (struct kv_key){.store = store, .position = partition_first(pass->index)};
        if (!worth_moving(store, pass->index, pass->after.size > 0))
            continue;
        const struct kv_key after = pass->after;
        const int code = kv_table_scan(store_reader(store->kv->node->data), kv_key_address(&after),
                                       partition_last(pass->index), gather_row, pass, err);
        if (code != 0 || pass->moves.count >= STEP_ROWS || pass->bytes >= STEP_BYTES)
            return code;
    }
    return 0;
}

static void pass_free(struct pass *pass)
{
    struct node *node = pass->store->kv->node;

    pass->store->handing_over = false;
    if (pass->failed)
        pass->store->handoff_due_ms =
            env_now_ms(node->env) + RETRY_HEARTBEATS * node->config.heartbeat_ms;
    free(pass);
}

static int apply_forget(struct store_write *write, struct sql *sql, struct error *err)
{
    return kv_table_forget(sql, CONTAINER_OF(write, struct pass, forget)->store->collection->id,
                           err);
}

static void on_forgotten(struct store_write *write, const struct error *err UNUSED)
{
    struct pass *pass = CONTAINER_OF(write, struct pass, forget);

    partitions_clear(pass->store);
    pass_free(pass);
}

static void step(void *context, const struct error *previous)
{
    struct pass *pass = context;
    struct kv_store *store = pass->store;
    struct error err;

    pass->failed |= previous != NULL;
    if (store->kv->node->closing) {
        pass_free(pass);
        return;
    }
    if (pass->index < PARTITIONS && gather(pass, &err) != 0) {
        pass->failed = true;
        pass->index = PARTITIONS;
    }
    if (pass->moves.count == 0 && kv_destroyed(store) && tally_rows(&store->tally) == 0) {
        pass->forget =
            (struct store_write){.apply = apply_forget, .done = on_forgotten, .frees = true};
        store_submit(store->kv->node->data, &pass->forget);
        return;
    }
    if (pass->moves.count == 0) {
        pass_free(pass);
        return;
    }
    struct wait_group *group = wait_group_new((struct completion){step, pass});
    for (struct link *link; (link = list_pop(&pass->moves)) != NULL;) {
        struct move *move = CONTAINER_OF(link, struct move, link);
        move->completion = wait_group_share(group);
        if (kv_destroyed(store) || move->state == KV_DAMAGED)
            move_end(move, NULL);
        else
            move_send(move);
    }
    wait_group_end(group, NULL);
}

uint64_t handoff_backlog(struct kv_store *store)
{
    const struct partition *partition;
    int64_t rows = 0;

    for (size_t index = 0; (partition = partition_next(store, &index)) != NULL; index++) {
        if (!partition_set_has(placement_own(store), index))
            rows += tally_rows(&partition->tally);
    }
    return (uint64_t)rows;
}

void handoff_start(struct kv_store *store)
{
    if (store->handing_over || env_now_ms(store->kv->node->env) < store->handoff_due_ms ||
        tally_rows(&store->tally) == 0 || (!kv_destroyed(store) && handoff_backlog(store) == 0))
        return;

    struct pass *pass = allocate(sizeof *pass);
    pass->store = store;
    store->handing_over = true;
    step(pass, NULL);
}
