/* The rows most recently read or written, as they are on disk, without their larger values.
 * Every commit empties SQLite's own cache for the loop, so under writes it would miss each time. */
#pragma once

#include "src/kv/replica.h"

/* NULL if it is not here. Valid until the next call. */
const struct copy *row_cache_get(const struct kv_key *key);
/* Takes the contents of the copy's record. */
void row_cache_put(const struct kv_key *key, struct copy *copy);
void row_cache_forget(const struct kv_key *key);
void row_cache_clear(struct kv *kv);
