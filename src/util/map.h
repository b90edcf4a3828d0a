/* A hash map from byte strings to pointers. It copies its keys and does not own its values.
 * Zeroed is empty. Its order depends only on its keys and their history, so simulations repeat. */
#pragma once

#include "src/util/bytes.h"

struct map_entry;

struct map {
    struct map_entry **buckets;
    size_t bucket_count;
    size_t count;
};

/* Zeroed starts a walk. */
struct map_cursor {
    size_t bucket;
    struct map_entry *next;
};

/* The bytes of a variable without padding, as a key. */
#define KEY_OF(variable) slice_of(&(variable), sizeof(variable))

void *map_get(const struct map *map, struct slice key);
/* Adds or replaces. `value` is not NULL. */
void map_put(struct map *map, struct slice key, void *value);
/* Returns what was removed, or NULL. */
void *map_remove(struct map *map, struct slice key);
/* The next value, or NULL at the end. A walk may remove the value just given, and add none. */
void *map_next(const struct map *map, struct map_cursor *cursor);
/* Empties the map, passing each value to `release` unless that is NULL. */
void map_clear(struct map *map, void (*release)(void *value));
