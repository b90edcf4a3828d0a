/* Key-value stores for the commands that take any directory. */
#include "src/node/directory.h"

#include "src/kv/serve.h"

#include <inttypes.h>

static void each(struct node *node, void (*visit)(void *context, const char *name), void *context)
{
    list_each (at, &node->kv->stores) {
        if (!kv_destroyed(STORE_OF(at)))
            visit(context, STORE_OF(at)->collection->name);
    }
}

struct creation {
    struct node *node;
    char *name;
    struct completion completion;
};

static void on_created(void *context, const struct error *err)
{
    struct creation *creation = context;
    struct kv_store *store = kv_find(creation->node, creation->name);

    if (err == NULL && store != NULL) {
        const struct peer_set *members = cluster_members(creation->node);
        struct buffer body = {0};
        buffer_put_u8(&body, OPERATION_FOUND);
        kv_key_encode(&(struct kv_key){.store = store}, &body);
        census_found(store);
        for (size_t i = 0; i < members->count; i++) {
            if (!members->peers[i]->self && peer_usable(members->peers[i]))
                kv_call_for(store->kv, ROUTE_READ, members->peers[i], buffer_slice(&body),
                            (struct completion){0});
        }
        buffer_free(&body);
    }
    complete(creation->completion, err);
    free(creation->name);
    free(creation);
}

static void create(struct node *node, const char *name, const struct policy *policy,
                   struct completion completion)
{
    struct creation *creation = allocate(sizeof *creation);

    *creation = (struct creation){node, duplicate(name, slice_text(name).size), completion};
    collection_create(node, name, policy, (struct completion){on_created, creation});
}

static void add_holders(struct kv_store *store, size_t index, struct peer_set *out)
{
    const struct peer_set holders = placement_holders(store, index);

    for (size_t i = 0; i < holders.count; i++)
        peer_set_add(out, holders.peers[i]);
}

static int where(struct node *node, const char *name, const char *key_name, struct peer_set *out,
                 struct error *err)
{
    struct kv_store *store = kv_require(node, name, err);
    struct kv_key key;

    if (store == NULL)
        return ENOENT;
    if (key_name == NULL) {
        for (size_t index = 0; index < PARTITIONS; index++)
            add_holders(store, index, out);
        return 0;
    }
    const int code = kv_key_make(&key, store, slice_text(key_name), err);
    if (code == 0)
        add_holders(store, partition_of(key.position), out);
    return code;
}

void kv_report_lost_put(const struct kv_key *key, const struct error *err)
{
    struct kv_store *store = key->store;

    store->lost_puts++;
    error_set(&store->last_lost, err->code, "%s was closed and could not be stored: %s",
              kv_key_label(key).text, err->text);
    env_note(store->kv->node->env, LEVEL_ERROR, "%s", store->last_lost.text);
}

static void warn(struct kv_store *store, struct report *report)
{
    const struct collection *collection = store->collection;
    const struct peer_set *members = cluster_members(store->kv->node);
    const size_t needed = MAX(placement_quorum(store, collection->policy.acks),
                              placement_quorum(store, collection->policy.reads));
    struct buffer text = {0};
    size_t usable = 0;

    for (size_t i = 0; i < members->count; i++)
        usable += peer_usable(members->peers[i]);
    if (usable < needed) {
        buffer_print(&text,
                     "%s needs %zu nodes and %zu are in reach; start the others, or lower acks and "
                     "reads with 'replfs set'",
                     shown(collection->name).text, needed, usable);
        json_array_append_new(report->warnings, json_sentence(buffer_text(&text)));
    }
    if (store->tally.rows[KV_DAMAGED] > 0) {
        text.size = 0;
        buffer_print(&text, "%s has %" PRId64 " damaged keys here; run 'replfs verify --repair'",
                     shown(collection->name).text, store->tally.rows[KV_DAMAGED]);
        json_array_append_new(report->warnings, json_sentence(buffer_text(&text)));
    }
    if (store->lost_puts > 0) {
        text.size = 0;
        buffer_print(&text,
                     "%s: puts that failed after their close: %" PRIu64
                     "; write those keys again, which the daemon's log names. The last: %s",
                     shown(collection->name).text, store->lost_puts, store->last_lost.text);
        json_array_append_new(report->warnings, json_sentence(buffer_text(&text)));
    }
    buffer_free(&text);
}

static json_t *describe(struct kv_store *store)
{
    const int64_t *rows = store->tally.rows;
    const struct {
        const char *name;
        uint64_t value;
    } counts[] = {
        {"keys", (uint64_t)(rows[KV_LIVE] + rows[KV_UNTIDY])},
        {"bytes", (uint64_t)store->tally.bytes},
        {"conflicts", (uint64_t)store->tally.conflicts},
        {"tombstones", (uint64_t)rows[KV_TOMBSTONE]},
        {"to_hand_over", handoff_backlog(store)},
        {"partitions_filling", census_unsettled(store)},
        {"gets", store->counters.gets},
        {"puts", store->counters.puts},
        {"repairs", store->counters.repairs},
    };
    json_t *entry = json_object();

    json_object_set_new(entry, "name", json_name(store->collection->name));
    json_object_set_new(entry, "kind", json_string("kv"));
    for (size_t i = 0; i < COUNT_OF(counts); i++)
        json_object_set_new(entry, counts[i].name, json_count(counts[i].value));
    json_object_set_new(entry, "settings", policy_json(&store->collection->policy, DIRECTORY_KV));
    return entry;
}

static void report_stores(struct node *node, struct report *report)
{
    list_each (at, &node->kv->stores) {
        if (kv_destroyed(STORE_OF(at)))
            continue;
        json_array_append_new(report->entries, describe(STORE_OF(at)));
        warn(STORE_OF(at), report);
    }
}

const struct directory_type kv_directory = {
    .kind = DIRECTORY_KV,
    .exists = collection_exists,
    .each = each,
    .get_policy = collection_get_policy,
    .create = create,
    .set_policy = collection_set_policy,
    .destroy = collection_destroy,
    .where = where,
    .report = report_stores,
    .verify_step = kv_verify_step,
    .export_step = kv_export_step,
    .import_page = kv_import_page,
};
