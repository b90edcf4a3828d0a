/* Each generation of a name has a registry entry for its settings, and gains a second one when it
 * is destroyed. That one says all by existing, so no late change of settings can undo it. */
#include "src/cluster/collection.h"

#include "src/cluster/registry.h"
#include "src/util/map.h"

#include <string.h>

#define COLLECTION_PREFIX "collection/"

enum {
    SETTINGS_FORMAT = 1
};

enum fact {
    FACT_SETTINGS,
    FACT_DESTROYED,
};

struct collections {
    struct map by_id;
    struct map newest; /* A name to its latest generation. */
    size_t live_count;
    struct {
        void (*changed)(void *context, struct collection *collection);
        void *context;
    } watchers[DIRECTORY_KIND_COUNT];
};

static uint64_t id_of(const char *name, uint64_t generation)
{
    uint8_t number[8];

    store_u64(number, generation);
    const struct slice parts[] = {slice_of(number, sizeof number), slice_text(name)};
    const struct hash hash = hash_parts("replfs collection", parts, COUNT_OF(parts));
    return hash_tag(&hash);
}

struct collection *collection_find(const struct node *node, const char *name)
{
    struct collection *collection = map_get(&node->collections->newest, slice_text(name));

    return collection != NULL && !collection->destroyed ? collection : NULL;
}

struct collection *collection_by_id(const struct node *node, uint64_t id)
{
    return map_get(&node->collections->by_id, KEY_OF(id));
}

void collections_each(const struct node *node, enum directory_kind kind,
                      void (*visit)(void *context, struct collection *collection), void *context)
{
    struct map_cursor cursor = {0};
    struct collection *collection;

    while ((collection = map_next(&node->collections->by_id, &cursor)) != NULL) {
        if (collection->kind == kind)
            visit(context, collection);
    }
}

void collections_watch(struct node *node, enum directory_kind kind,
                       void (*changed)(void *context, struct collection *collection), void *context)
{
    node->collections->watchers[kind].changed = changed;
    node->collections->watchers[kind].context = context;
}

void collections_outline(const struct node *node, struct buffer *out)
{
    struct map_cursor cursor = {0};
    const struct collection *collection;

    while ((collection = map_next(&node->collections->newest, &cursor)) != NULL) {
        buffer_put_sized(out, slice_text(collection->name));
        buffer_put_varint(out, collection->generation);
        buffer_put_u8(out, collection->destroyed);
    }
}

int collections_check_joiner(const struct node *node, struct slice outline, struct error *err)
{
    struct reader reader = reader_of(outline);

    while (reader_more(&reader)) {
        const struct slice name = read_sized(&reader, NAME_SIZE_MAX);
        const uint64_t generation = read_bounded(&reader, INT64_MAX);
        const bool destroyed = read_bounded(&reader, 1) == 1;
        const struct collection *ours = map_get(&node->collections->newest, name);
        if (ours == NULL || reader.failed)
            continue;
        if (!ours->destroyed && generation + destroyed > ours->generation)
            return error_set(
                err, EEXIST,
                "this node once destroyed a '%.100s', which would destroy the cluster's "
                "too; join from a new store, and move logs there with 'replfs export'",
                shown(ours->name).text);
        if (!destroyed && ours->generation + ours->destroyed > generation)
            return error_set(err, EEXIST,
                             "the cluster once destroyed a '%.100s', which would destroy this "
                             "node's too; save what it holds and destroy it here first",
                             shown(ours->name).text);
    }
    return reader.failed ? error_set(err, EBADMSG, "the list of collections is malformed") : 0;
}

static void notify(const struct collections *collections, struct collection *collection)
{
    const enum directory_kind kind = collection->kind;

    if (collections->watchers[kind].changed != NULL)
        collections->watchers[kind].changed(collections->watchers[kind].context, collection);
}

static void mark_destroyed(struct collections *collections, struct collection *collection)
{
    collections->live_count -= !collection->destroyed;
    collection->destroyed = true;
}

/* A later generation shows that the earlier ones were destroyed, before their entries say so. */
static struct collection *collection_add(struct collections *collections, const char *name,
                                         uint64_t generation)
{
    struct collection *newest = map_get(&collections->newest, slice_text(name));
    struct collection *collection = allocate(sizeof *collection);

    *collection = (struct collection){
        .id = id_of(name, generation),
        .generation = generation,
        .kind = directory_kind_of(name),
        .name = duplicate(name, strlen(name)),
        .policy = policy_default(directory_kind_of(name)),
        .destroyed = newest != NULL && newest->generation > generation,
    };
    if (!collection->destroyed) {
        if (newest != NULL && !newest->destroyed) {
            mark_destroyed(collections, newest);
            notify(collections, newest);
        }
        map_put(&collections->newest, slice_text(name), collection);
        collections->live_count++;
    }
    map_put(&collections->by_id, KEY_OF(collection->id), collection);
    return collection;
}

static void on_entry(void *context, const struct registry_entry *entry)
{
    struct node *node = context;
    struct reader key = reader_of(entry->key);
    struct reader value = reader_of(entry->value);
    char name[NAME_SIZE_MAX + 1] = "";
    struct policy policy;

    read_slice(&key, strlen(COLLECTION_PREFIX));
    const uint64_t generation = read_bounded(&key, INT64_MAX);
    const enum fact fact = (enum fact)read_bounded(&key, FACT_DESTROYED);
    if (key.failed || name_check(key.rest, NULL) != 0)
        return;
    read_into(&key, name, key.rest.size);
    if (directory_kind_of(name) == DIRECTORY_LOG)
        return;
    if (fact == FACT_SETTINGS) {
        reader_require(&value, read_u8(&value) == SETTINGS_FORMAT);
        policy_decode(&policy, directory_kind_of(name), &value);
        if (value.failed)
            return;
    }
    struct collection *collection = collection_by_id(node, id_of(name, generation));
    if (collection == NULL)
        collection = collection_add(node->collections, name, generation);
    if (fact == FACT_SETTINGS)
        collection->policy = policy;
    else
        mark_destroyed(node->collections, collection);
    notify(node->collections, collection);
}

/* Records the settings, or with none, the destruction. */
static void record(struct node *node, const char *name, uint64_t generation,
                   const struct policy *policy, struct completion completion)
{
    struct buffer key = {0};
    struct buffer value = {0};
    struct error err;

    if (policy != NULL && policy_check(policy, directory_kind_of(name), &err) != 0) {
        complete(completion, &err);
        return;
    }
    buffer_put_slice(&key, slice_text(COLLECTION_PREFIX));
    buffer_put_varint(&key, generation);
    buffer_put_u8(&key, policy != NULL ? FACT_SETTINGS : FACT_DESTROYED);
    buffer_put_slice(&key, slice_text(name));
    if (policy != NULL) {
        buffer_put_u8(&value, SETTINGS_FORMAT);
        policy_encode(policy, directory_kind_of(name), &value);
    }
    registry_put(node, buffer_slice(&key), buffer_slice(&value), completion);
    buffer_free(&key);
    buffer_free(&value);
}

static const struct collection *require(const struct node *node, const char *name,
                                        struct error *err)
{
    const struct collection *collection = collection_find(node, name);

    if (collection == NULL)
        error_set(err, ENOENT, "there is no %s called '%s'; 'replfs status' lists them",
                  directory_kind_of(name) == DIRECTORY_KV ? "key-value store" : "queue",
                  shown(name).text);
    return collection;
}

bool collection_exists(struct node *node, const char *name)
{
    return collection_find(node, name) != NULL;
}

int collection_get_policy(struct node *node, const char *name, struct policy *out,
                          struct error *err)
{
    const struct collection *collection = require(node, name, err);

    if (collection == NULL)
        return ENOENT;
    *out = collection->policy;
    return 0;
}

void collection_create(struct node *node, const char *name, const struct policy *policy,
                       struct completion completion)
{
    const struct collection *newest = map_get(&node->collections->newest, slice_text(name));
    struct error err;

    if (name_check(slice_text(name), &err) != 0)
        complete(completion, &err);
    else if (directory_kind_of(name) == DIRECTORY_LOG)
        complete_with(completion, EINVAL, "'%s' ends in neither .kv nor .queue", shown(name).text);
    else if (collection_exists(node, name))
        complete_with(completion, EEXIST, "'%s' already exists", shown(name).text);
    else if (node->collections->live_count >= COLLECTIONS_MAX)
        complete_with(completion, EDQUOT,
                      "the cluster has its limit of %d key-value stores and queues; destroy one "
                      "first",
                      COLLECTIONS_MAX);
    else
        record(node, name, newest != NULL ? newest->generation + 1 : 1, policy, completion);
}

void collection_set_policy(struct node *node, const char *name, const struct policy *policy,
                           struct completion completion)
{
    struct error err;
    const struct collection *collection = require(node, name, &err);

    if (collection == NULL)
        complete(completion, &err);
    else
        record(node, name, collection->generation, policy, completion);
}

void collection_destroy(struct node *node, const char *name, struct completion completion)
{
    collection_set_policy(node, name, NULL, completion);
}

static int collections_open(struct node *node, struct error *err UNUSED)
{
    node->collections = allocate(sizeof *node->collections);
    registry_each(node, COLLECTION_PREFIX, on_entry, node);
    registry_watch(node, COLLECTION_PREFIX, on_entry, node);
    return 0;
}

static void collection_free(void *value)
{
    struct collection *collection = value;

    free(collection->name);
    free(collection);
}

static void collections_close(struct node *node)
{
    map_clear(&node->collections->newest, NULL);
    map_clear(&node->collections->by_id, collection_free);
    free(node->collections);
    node->collections = NULL;
}

const struct service collections_service = {.open = collections_open, .close = collections_close};
