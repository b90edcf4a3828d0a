#include "src/cluster/registry_private.h"

#include "src/store/registry_table.h"
#include "src/store/store.h"

#include <string.h>
#include <xxhash.h>

#define VERSION_MAX ((uint64_t)INT64_MAX)

struct registry_watcher {
    const char *prefix;
    void (*changed)(void *context, const struct registry_entry *entry);
    void *context;
};

struct registry_write {
    struct store_write write;
    struct registry *registry;
    struct buffer entries;
    bool offer;
    struct completion completion;
    struct link link;
};

void registry_encode(const struct registry_entry *entry, struct buffer *out)
{
    buffer_put_sized(out, entry->key);
    buffer_put_varint(out, entry->version);
    buffer_put_sized(out, entry->value);
}

struct registry_entry registry_decode(struct reader *reader)
{
    struct registry_entry entry;

    entry.key = read_sized(reader, REGISTRY_KEY_SIZE_MAX);
    entry.version = read_bounded(reader, VERSION_MAX);
    entry.value = read_sized(reader, REGISTRY_VALUE_SIZE_MAX);
    reader_require(reader, entry.key.size > 0 && entry.version > 0);
    return entry;
}

static uint64_t position_of(struct slice key)
{
    return XXH3_64bits(key.data, key.size);
}

static uint64_t digest_of(const struct registry_entry *entry)
{
    return XXH3_64bits_withSeed(entry->value.data, entry->value.size,
                                position_of(entry->key) + entry->version);
}

const struct registry_entry *registry_get(const struct node *node, struct slice key)
{
    const struct held_entry *held = map_get(&node->registry->entries, key);

    return held != NULL ? &held->entry : NULL;
}

void registry_each(const struct node *node, const char *prefix,
                   void (*visit)(void *context, const struct registry_entry *entry), void *context)
{
    struct map_cursor cursor = {0};
    const struct held_entry *held;

    while ((held = map_next(&node->registry->entries, &cursor)) != NULL) {
        if (slice_starts_with(held->entry.key, slice_text(prefix)))
            visit(context, &held->entry);
    }
}

bool registry_shared(const struct node *node)
{
    return node->registry->shared;
}

static bool wins(const struct registry *registry, const struct registry_entry *entry)
{
    const struct registry_entry *known = registry_get(registry->node, entry->key);

    if (known == NULL || entry->version != known->version)
        return known == NULL || entry->version > known->version;
    return slice_compare(entry->value, known->value) > 0;
}

static const struct held_entry *hold(struct registry *registry, const struct registry_entry *entry)
{
    struct held_entry *old = map_get(&registry->entries, entry->key);
    struct held_entry *held = allocate(sizeof *held + entry->key.size + entry->value.size);

    memcpy(held->bytes, entry->key.data, entry->key.size);
    if (entry->value.size > 0)
        memcpy(held->bytes + entry->key.size, entry->value.data, entry->value.size);
    held->entry = (struct registry_entry){
        .key = slice_of(held->bytes, entry->key.size),
        .version = entry->version,
        .value = slice_of(held->bytes + entry->key.size, entry->value.size),
    };
    held->position = position_of(entry->key);
    held->digest = digest_of(entry);

    const size_t part = range_part((struct range){0}, held->position);
    if (old != NULL) {
        list_remove(&registry->parts[part], &old->link);
        registry->summaries[part].fingerprint -= old->digest;
        free(old);
    }
    map_put(&registry->entries, held->entry.key, held);
    list_append(&registry->parts[part], &held->link);
    registry->summaries[part].fingerprint += held->digest;
    registry->summaries[part].count = registry->parts[part].count;
    registry->shared = false;
    return held;
}

static void notify(const struct registry *registry, const struct registry_entry *entry)
{
    for (size_t i = 0; i < registry->watcher_count; i++) {
        const struct registry_watcher watcher = registry->watchers[i];
        if (slice_starts_with(entry->key, slice_text(watcher.prefix)))
            watcher.changed(watcher.context, entry);
    }
}

static int apply_write(struct store_write *base, struct sql *sql, struct error *err)
{
    const struct registry_write *write = CONTAINER_OF(base, struct registry_write, write);
    struct reader reader = reader_of(buffer_slice(&write->entries));
    int code = 0;

    while (code == 0 && reader_more(&reader)) {
        const struct registry_entry entry = registry_decode(&reader);
        const struct registry_row row = {entry.key, entry.version, entry.value};
        code = registry_table_merge(sql, &row, err);
    }
    return code;
}

static void on_written(struct store_write *base, const struct error *err)
{
    struct registry_write *write = CONTAINER_OF(base, struct registry_write, write);
    struct registry *registry = write->registry;
    struct reader reader = reader_of(buffer_slice(&write->entries));

    list_remove(&registry->writes, &write->link);
    while (err == NULL && reader_more(&reader)) {
        const struct registry_entry entry = registry_decode(&reader);
        if (wins(registry, &entry))
            notify(registry, &hold(registry, &entry)->entry);
    }
    if (registry->written != NULL)
        registry->written(registry->written_context);
    if (err == NULL && write->offer)
        registry_offer(registry->node, buffer_slice(&write->entries), write->completion);
    else
        complete(write->completion, err);
    buffer_free(&write->entries);
    free(write);
}

static void submit(struct registry *registry, const struct registry_write *model)
{
    struct registry_write *write = duplicate(model, sizeof *model);

    write->registry = registry;
    write->write =
        (struct store_write){.apply = apply_write, .done = on_written, .size = write->entries.size};
    list_append(&registry->writes, &write->link);
    store_submit(registry->node->local, &write->write);
}

static void merge(struct registry *registry, struct slice entries, bool offer,
                  struct completion completion)
{
    struct registry_write write = {.offer = offer, .completion = completion};
    struct reader reader = reader_of(entries);
    size_t count = registry->entries.count;
    bool grows = false;

    while (reader_more(&reader)) {
        const struct registry_entry entry = registry_decode(&reader);
        if (reader.failed || !wins(registry, &entry))
            continue;
        registry_encode(&entry, &write.entries);
        if (map_get(&registry->entries, entry.key) == NULL) {
            grows = true;
            count++;
        }
    }
    if (reader.failed) {
        complete_with(completion, EBADMSG, "an entry of the registry is malformed or too large");
    } else if (grows && count > REGISTRY_ENTRIES_MAX) {
        complete_with(completion, EDQUOT,
                      "the cluster has used all of its %d entries for members, tokens, key-value "
                      "stores and queues",
                      REGISTRY_ENTRIES_MAX);
    } else if (write.entries.size == 0) {
        complete(completion, NULL);
    } else {
        submit(registry, &write);
        return;
    }
    buffer_free(&write.entries);
}

void registry_merge(struct node *node, struct slice entries, struct completion completion)
{
    merge(node->registry, entries, false, completion);
}

void registry_publish(struct node *node, struct slice entries, struct completion completion)
{
    merge(node->registry, entries, true, completion);
}

/* Counts writes on their way to disk, so that of two puts in a row the later wins. */
static uint64_t latest_version(const struct registry *registry, struct slice key)
{
    const struct registry_entry *known = registry_get(registry->node, key);
    uint64_t version = known != NULL ? known->version : 0;

    list_each (at, &registry->writes) {
        const struct registry_write *write = CONTAINER_OF(at, struct registry_write, link);
        struct reader reader = reader_of(buffer_slice(&write->entries));
        while (reader_more(&reader)) {
            const struct registry_entry entry = registry_decode(&reader);
            if (slice_equal(entry.key, key))
                version = MAX(version, entry.version);
        }
    }
    return version;
}

void registry_put(struct node *node, struct slice key, struct slice value,
                  struct completion completion)
{
    const struct registry_entry entry = {key, latest_version(node->registry, key) + 1, value};
    struct buffer encoded = {0};

    registry_encode(&entry, &encoded);
    registry_publish(node, buffer_slice(&encoded), completion);
    buffer_free(&encoded);
}

void registry_watch(struct node *node, const char *prefix,
                    void (*changed)(void *context, const struct registry_entry *entry),
                    void *context)
{
    struct registry *registry = node->registry;

    registry->watchers =
        grow(registry->watchers, registry->watcher_count, sizeof *registry->watchers);
    registry->watchers[registry->watcher_count++] =
        (struct registry_watcher){prefix, changed, context};
}

void registry_watch_writes(struct node *node, void (*written)(void *context), void *context)
{
    node->registry->written = written;
    node->registry->written_context = context;
}

static void load_row(void *context, const struct registry_row *row)
{
    if (row->key.size > 0)
        hold(context, &(struct registry_entry){row->key, row->version, row->value});
}

static void encode_into(void *context, const struct registry_entry *entry)
{
    registry_encode(entry, context);
}

void registry_encode_all(const struct node *node, const char *prefix, struct buffer *out)
{
    registry_each(node, prefix, encode_into, out);
}

/* The database was damaged and may have lost rows, which gossip would not see missing. */
static void on_store_replaced(void *context)
{
    struct registry *registry = context;
    struct registry_write write = {0};

    registry_encode_all(registry->node, "", &write.entries);
    submit(registry, &write);
}

static void registry_close(struct node *node)
{
    store_on_replaced(node->local, NULL, NULL);
    map_clear(&node->registry->entries, free);
    free(node->registry->watchers);
    free(node->registry);
    node->registry = NULL;
}

static int registry_open(struct node *node, struct error *err)
{
    node->registry = allocate(sizeof *node->registry);
    node->registry->node = node;
    if (registry_table_each(store_reader(node->local), load_row, node->registry, err) != 0) {
        registry_close(node);
        return error_wrap(err, "cannot read the list of members");
    }
    store_on_replaced(node->local, on_store_replaced, node->registry);
    registry_spread_open(node->registry);
    return 0;
}

const struct service registry_service = {.open = registry_open, .close = registry_close};
