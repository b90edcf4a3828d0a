#include "src/kv/cache.h"

#include <string.h>

#define CACHE_BYTES_MAX (12 * MIB)
/* The map's entry, and what malloc adds to each part. */
#define OVERHEAD_BYTES 128

struct cached_row {
    uint64_t id;
    const struct kv_store *store;
    struct copy copy;
    size_t weight;
    struct link link;
    char name[];
};

static void evict(struct kv *kv, struct cached_row *row)
{
    map_remove(&kv->cache.rows, KEY_OF(row->id));
    list_remove(&kv->cache.by_use, &row->link);
    kv->cache.bytes -= row->weight;
    kv_record_free(&row->copy.record);
    free(row);
}

/* Perhaps that of another key with the same id. */
static struct cached_row *find(const struct kv_key *key)
{
    const uint64_t id = kv_key_id(key);

    return map_get(&key->store->kv->cache.rows, KEY_OF(id));
}

const struct copy *row_cache_get(const struct kv_key *key)
{
    struct list *by_use = &key->store->kv->cache.by_use;
    struct cached_row *row = find(key);

    if (row == NULL || row->store != key->store || strcmp(row->name, key->name) != 0)
        return NULL;
    list_remove(by_use, &row->link);
    list_append(by_use, &row->link);
    return &row->copy;
}

void row_cache_forget(const struct kv_key *key)
{
    struct cached_row *row = find(key);

    if (row != NULL)
        evict(key->store->kv, row);
}

void row_cache_put(const struct kv_key *key, struct copy *copy)
{
    struct kv *kv = key->store->kv;
    struct cached_row *row = allocate(sizeof *row + key->size + 1);
    struct kv_record *record = &row->copy.record;

    row_cache_forget(key);
    row->id = kv_key_id(key);
    row->store = key->store;
    memcpy(row->name, key->name, key->size);
    row->copy = *copy;
    copy->record = (struct kv_record){0};
    row->weight =
        OVERHEAD_BYTES + sizeof *row + key->size + record->clock.count * sizeof(struct dot);
    for (size_t i = 0; i < record->count; i++) {
        struct kv_version *version = &record->versions[i];
        if (version->presence == KV_VALUE_HERE && version->size > INLINE_SIZE_MAX)
            kv_version_unload(version, KV_VALUE_APART);
        row->weight += sizeof *version + kv_version_value(version).size;
    }
    while (kv->cache.bytes + row->weight > CACHE_BYTES_MAX)
        evict(kv, CONTAINER_OF(kv->cache.by_use.first, struct cached_row, link));
    map_put(&kv->cache.rows, KEY_OF(row->id), row);
    list_append(&kv->cache.by_use, &row->link);
    kv->cache.bytes += row->weight;
}

void row_cache_clear(struct kv *kv)
{
    while (kv->cache.by_use.first != NULL)
        evict(kv, CONTAINER_OF(kv->cache.by_use.first, struct cached_row, link));
    map_clear(&kv->cache.rows, NULL);
}
