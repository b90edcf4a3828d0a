/* The service: a kv_store for each collection of this kind, and the heartbeat of their upkeep. */
#include "src/kv/cache.h"
#include "src/kv/loan.h"
#include "src/kv/replica.h"
#include "src/kv/serve.h"
#include "src/kv/spread.h"
#include "src/kv/wait.h"
#include "src/store/store.h"
#include "src/util/units.h"

#define OPEN_BYTES_MAX (256 * MIB)

static struct kv_store *store_of(const struct collection *collection)
{
    return collection != NULL && collection->kind == DIRECTORY_KV && !collection->destroyed
               ? collection->state
               : NULL;
}

struct kv_store *kv_find(const struct node *node, const char *name)
{
    return store_of(collection_find(node, name));
}

struct kv_store *kv_require(const struct node *node, const char *name, struct error *err)
{
    struct kv_store *store = kv_find(node, name);

    if (store == NULL)
        error_set(err, ENOENT, "there is no key-value store '%s'", shown(name).text);
    return store;
}

struct kv_store *kv_store_by_id(const struct kv *kv, uint64_t id)
{
    return store_of(collection_by_id(kv->node, id));
}

bool kv_destroyed(const struct kv_store *store)
{
    return store->collection->destroyed;
}

int kv_store_check(const struct kv_store *store, struct error *err)
{
    if (kv_destroyed(store))
        return error_set(err, ENOENT, "%s was destroyed", shown(store->collection->name).text);
    return store->kv->node->closing ? error_set(err, ECANCELED, "the daemon is stopping") : 0;
}

int kv_hold_memory(struct kv_store *store, size_t *held, size_t size, struct error *err)
{
    const size_t total = store->kv->open_bytes - *held + size;

    if (total > OPEN_BYTES_MAX)
        return error_set(err, ENOBUFS, "open keys hold %s of values; close some",
                         format_size(OPEN_BYTES_MAX).text);
    store->kv->open_bytes = total;
    *held = size;
    return 0;
}

static void on_heartbeat(void *context)
{
    struct kv *kv = context;

    timer_start(kv->node->env, &kv->heartbeat, kv->node->config.heartbeat_ms, on_heartbeat, kv);
    loans_expire(kv);
    list_each (at, &kv->stores) {
        struct kv_store *store = STORE_OF(at);
        handoff_start(store);
        if (kv_destroyed(store))
            continue;
        census_start(store);
        sweep_start(store);
    }
}

static void on_collection(void *context, struct collection *collection)
{
    struct kv *kv = context;
    struct error err;

    kv->change_stamp++;
    if (collection->state != NULL)
        return;

    struct kv_store *store = allocate(sizeof *store);
    store->kv = kv;
    store->collection = collection;
    collection->state = store;
    list_append(&kv->stores, &store->link);
    /* A database that cannot be read is replaced, and `reload` follows. */
    if (replica_open(store, &err) != 0)
        env_note(kv->node->env, LEVEL_ERROR, "cannot read %s: %s", shown(collection->name).text,
                 err.text);
    if (!timer_running(&kv->heartbeat) && !kv->node->closing)
        timer_start(kv->node->env, &kv->heartbeat, kv->node->config.heartbeat_ms, on_heartbeat, kv);
}

static void on_peer(struct cluster_observer *observer, struct peer *peer UNUSED)
{
    CONTAINER_OF(observer, struct kv, observer)->cluster_stamp++;
}

static int kv_open(struct node *node, struct error *err UNUSED)
{
    struct kv *kv = allocate(sizeof *kv);

    node->kv = kv;
    kv->node = node;
    kv->change_stamp = 1;
    kv->cluster_stamp = 1;
    kv->observer.changed = on_peer;
    loans_open(kv);
    waits_open(kv);
    serve_open(kv);
    topic_open(kv);
    cluster_observe(node, &kv->observer);
    collections_watch(node, DIRECTORY_KV, on_collection, kv);
    collections_each(node, DIRECTORY_KV, on_collection, kv);
    return 0;
}

static void kv_stop(struct node *node)
{
    struct kv *kv = node->kv;

    timer_stop(node->env, &kv->heartbeat);
    waits_stop(kv);
    for (size_t route = 0; route < ROUTE_COUNT; route++)
        courier_stop(kv->couriers[route]);
    list_each (at, &kv->stores)
        sweep_stop(STORE_OF(at));
}

static void kv_close(struct node *node)
{
    struct kv *kv = node->kv;

    cluster_unobserve(node, &kv->observer);
    for (size_t route = 0; route < ROUTE_COUNT; route++)
        courier_free(kv->couriers[route]);
    for (struct link *link; (link = list_pop(&kv->stores)) != NULL;) {
        partitions_clear(STORE_OF(link));
        free(STORE_OF(link));
    }
    row_cache_clear(kv);
    topic_close(kv);
    waits_close(kv);
    loans_close(kv);
    unconfirmed_free(kv);
    placements_free(kv);
    map_clear(&kv->writers, NULL);
    free(kv);
    node->kv = NULL;
}

static void kv_reload(struct node *node)
{
    struct kv *kv = node->kv;

    row_cache_clear(kv);
    loans_close(kv);
    loans_open(kv);
    kv->change_stamp++;
    list_each (at, &kv->stores) {
        partitions_clear(STORE_OF(at));
        STORE_OF(at)->settled = (struct partition_set){0};
    }
}

static uint64_t kv_to_hand_over(struct node *node)
{
    uint64_t rows = 0;

    list_each (at, &node->kv->stores)
        rows += kv_destroyed(STORE_OF(at)) ? 0 : handoff_backlog(STORE_OF(at));
    return rows;
}

const struct service kv_service = {
    .open = kv_open,
    .stop = kv_stop,
    .close = kv_close,
    .reload = kv_reload,
    .salvage = kv_salvage,
    .to_hand_over = kv_to_hand_over,
};
