#include "src/util/map.h"

#include "src/util/memory.h"

#include <string.h>
#include <xxhash.h>

struct map_entry {
    struct map_entry *next;
    void *value;
    uint64_t hash;
    size_t key_size;
    uint8_t key[];
};

static struct map_entry **find_slot(const struct map *map, struct slice key, uint64_t hash)
{
    struct map_entry **slot = &map->buckets[hash & (map->bucket_count - 1)];

    while (*slot != NULL &&
           ((*slot)->hash != hash || !slice_equal(slice_of((*slot)->key, (*slot)->key_size), key)))
        slot = &(*slot)->next;
    return slot;
}

static void expand(struct map *map)
{
    const size_t count = MAX(map->bucket_count * 2, 8);
    struct map_entry **buckets = allocate(count * sizeof(struct map_entry *));

    for (size_t i = 0; i < map->bucket_count; i++) {
        while (map->buckets[i] != NULL) {
            struct map_entry *entry = map->buckets[i];
            map->buckets[i] = entry->next;
            entry->next = buckets[entry->hash & (count - 1)];
            buckets[entry->hash & (count - 1)] = entry;
        }
    }
    free(map->buckets);
    map->buckets = buckets;
    map->bucket_count = count;
}

void *map_get(const struct map *map, struct slice key)
{
    if (map->count == 0)
        return NULL;
    const struct map_entry *entry = *find_slot(map, key, XXH3_64bits(key.data, key.size));
    return entry != NULL ? entry->value : NULL;
}

void map_put(struct map *map, struct slice key, void *value)
{
    const uint64_t hash = XXH3_64bits(key.data, key.size);

    if (map->count >= map->bucket_count)
        expand(map);
    struct map_entry **slot = find_slot(map, key, hash);
    if (*slot == NULL) {
        *slot = allocate(sizeof **slot + key.size);
        (*slot)->hash = hash;
        (*slot)->key_size = key.size;
        if (key.size > 0)
            memcpy((*slot)->key, key.data, key.size);
        map->count++;
    }
    (*slot)->value = value;
}

void *map_remove(struct map *map, struct slice key)
{
    if (map->count == 0)
        return NULL;
    struct map_entry **slot = find_slot(map, key, XXH3_64bits(key.data, key.size));
    struct map_entry *entry = *slot;
    if (entry == NULL)
        return NULL;
    void *value = entry->value;
    *slot = entry->next;
    free(entry);
    map->count--;
    return value;
}

void *map_next(const struct map *map, struct map_cursor *cursor)
{
    while (cursor->next == NULL && cursor->bucket < map->bucket_count)
        cursor->next = map->buckets[cursor->bucket++];
    const struct map_entry *entry = cursor->next;
    if (entry == NULL)
        return NULL;
    cursor->next = entry->next;
    return entry->value;
}

void map_clear(struct map *map, void (*release)(void *value))
{
    const struct map old = *map;

    *map = (struct map){0};
    for (size_t i = 0; i < old.bucket_count; i++) {
        while (old.buckets[i] != NULL) {
            struct map_entry *entry = old.buckets[i];
            old.buckets[i] = entry->next;
            if (release != NULL)
                release(entry->value);
            free(entry);
        }
    }
    free(old.buckets);
}
