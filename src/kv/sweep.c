/* Forgetting that a version was replaced is safe only when no node has it any more. So the first
 * holder of a tombstone, or of a clock grown long, has every member merge the record, and only then
 * tells the holders to retire it. A member that is away holds this up for as long as it is one.
 *
 * A retired tombstone stays as a grave, which is compared with nobody, until newer ones push it
 * out. It stops what no member could know of: a message still on its way, or a restored backup. */
#include "src/kv/replica.h"
#include "src/kv/serve.h"
#include "src/store/store.h"

enum {
    GRAVES_MAX = 32768,
    PAUSE_HEARTBEATS = 4,
    /* Rows that are another holder's to sweep are passed over, up to this many in a step. */
    STEP_VISITS_MAX = 8 * STEP_ROWS,
};

struct swept {
    struct kv_key key;
    struct kv_record record;
};

struct sweep {
    struct kv_store *store;
    struct kv_key after;
    bool more;
    struct swept *rows;
    size_t count;
    size_t visits;
    bool prunes;
    struct timer timer;
};

static void clear_rows(struct sweep *sweep)
{
    for (size_t i = 0; i < sweep->count; i++)
        kv_record_free(&sweep->rows[i].record);
    free(sweep->rows);
    sweep->rows = NULL;
    sweep->count = 0;
    sweep->visits = 0;
    sweep->prunes = false;
}

static void sweep_end(struct sweep *sweep)
{
    struct kv_store *store = sweep->store;
    struct node *node = store->kv->node;

    timer_stop(node->env, &sweep->timer);
    clear_rows(sweep);
    free(sweep);
    store->sweep = NULL;
    store->sweep_due_ms = env_now_ms(node->env) + PAUSE_HEARTBEATS * node->config.heartbeat_ms;
}

static bool everyone_usable(const struct node *node)
{
    const struct peer_set *members = cluster_members(node);

    for (size_t i = 0; i < members->count; i++) {
        if (!peer_usable(members->peers[i]))
            return false;
    }
    return true;
}

static bool gather_row(void *context, const struct kv_row *row)
{
    struct sweep *sweep = context;
    const struct peer_set holders =
        placement_holders(sweep->store, partition_of(row->address.position));
    struct copy copy = {0};

    sweep->after = kv_key_at(sweep->store, row->address);
    if (holders.count > 0 && holders.peers[0]->self)
        copy_from_row(&copy, NULL, row, (struct kv_choice){0}, NULL);
    if (copy.record.clock.count > 0) {
        sweep->prunes |= copy.record.count > 0;
        sweep->rows = grow(sweep->rows, sweep->count, sizeof *sweep->rows);
        sweep->rows[sweep->count++] = (struct swept){sweep->after, copy.record};
    }
    sweep->more = sweep->count == STEP_ROWS || ++sweep->visits == STEP_VISITS_MAX;
    return !sweep->more;
}

static void tell(struct sweep *sweep, enum kv_operation operation, struct completion completion)
{
    struct kv *kv = sweep->store->kv;
    struct wait_group *group = wait_group_new(completion);
    struct buffer body = {0};

    for (size_t i = 0; i < sweep->count; i++) {
        const struct swept *row = &sweep->rows[i];
        const struct peer_set peers =
            operation == OPERATION_PURGE
                ? *cluster_members(kv->node)
                : placement_holders(sweep->store, partition_of(row->key.position));
        body.size = 0;
        kv_change_encode(operation, &row->key, &row->record, (struct kv_choice){.budget = SIZE_MAX},
                         NULL, &body);
        for (size_t j = 0; j < peers.count; j++)
            kv_call_for(kv, ROUTE_UPKEEP, peers.peers[j], buffer_slice(&body),
                        wait_group_share(group));
    }
    buffer_free(&body);
    wait_group_end(group, NULL);
}

static void step(void *context);

static void on_retired(void *context, const struct error *err)
{
    struct sweep *sweep = context;
    struct node *node = sweep->store->kv->node;

    if (err != NULL || !sweep->more || node->closing)
        sweep_end(sweep);
    else
        timer_start(node->env, &sweep->timer, 0, step, sweep);
}

static void retire(void *context)
{
    tell(context, OPERATION_RETIRE, (struct completion){on_retired, context});
}

/* A shortened clock leaves no grave, so it waits until older messages have died: a put has one
 * ack-timeout to read and one to write, and its request may outlive it. */
static uint64_t prune_delay_ms(const struct node *node)
{
    return 2 * node->config.ack_timeout_ms + OUTGOING_LATE_MS_MAX;
}

static void on_purged(void *context, const struct error *err)
{
    struct sweep *sweep = context;
    struct node *node = sweep->store->kv->node;

    if (err != NULL || node->closing)
        sweep_end(sweep);
    else
        timer_start(node->env, &sweep->timer, sweep->prunes ? prune_delay_ms(node) : 0, retire,
                    sweep);
}

static void step(void *context)
{
    struct sweep *sweep = context;
    struct node *node = sweep->store->kv->node;
    const struct kv_key after = sweep->after;

    clear_rows(sweep);
    sweep->more = false;
    if (kv_destroyed(sweep->store) || !everyone_usable(node) ||
        kv_table_scan_unswept(store_reader(node->data), kv_key_address(&after), gather_row, sweep,
                              NULL) != 0)
        sweep_end(sweep);
    else
        tell(sweep, OPERATION_PURGE, (struct completion){on_purged, sweep});
}

struct eviction {
    struct kv_store *store;
    struct wait_group *group;
    int64_t left;
};

static bool evict_grave(void *context, const struct kv_row *row)
{
    struct eviction *eviction = context;
    const struct kv_key key = kv_key_at(eviction->store, row->address);

    replica_drop(&key, row->digest, KV_GRAVE, wait_group_share(eviction->group));
    return --eviction->left > 0;
}

static void evict(void *context, const struct error *err)
{
    struct sweep *sweep = context;
    struct kv_store *store = sweep->store;
    struct node *node = store->kv->node;
    const int64_t graves = store->tally.rows[KV_GRAVE];
    struct eviction eviction = {.store = store, .left = MIN(graves - GRAVES_MAX, STEP_ROWS)};
    const int64_t wanted = eviction.left;
    struct error failure = {.code = EIO};

    if (err != NULL || node->closing) {
        sweep_end(sweep);
    } else if (wanted <= 0) {
        step(sweep);
    } else {
        eviction.group = wait_group_new((struct completion){evict, sweep});
        kv_table_scan_graves(store_reader(node->data), store->collection->id, evict_grave,
                             &eviction, &failure);
        wait_group_end(eviction.group, eviction.left == wanted ? &failure : NULL);
    }
}

void sweep_start(struct kv_store *store)
{
    const int64_t *rows = store->tally.rows;

    if (store->sweep != NULL || env_now_ms(store->kv->node->env) < store->sweep_due_ms ||
        (rows[KV_TOMBSTONE] + rows[KV_UNTIDY] == 0 && rows[KV_GRAVE] <= GRAVES_MAX))
        return;
    store->sweep = allocate(sizeof *store->sweep);
    store->sweep->store = store;
    store->sweep->after.store = store;
    evict(store->sweep, NULL);
}

void sweep_stop(struct kv_store *store)
{
    /* Otherwise it is waiting for calls or writes, and ends with them. */
    if (store->sweep != NULL && timer_running(&store->sweep->timer))
        sweep_end(store->sweep);
}
