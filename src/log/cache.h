/* Decoded batches, for readers: a bounded cache over the store and over other holders. */
#pragma once

#include "src/log/internal.h"

/* Lasts until the next call of a function below. */
struct opened {
    struct batch batch; /* Its stub. */
    struct payload payload;
};

struct cache *cache_new(struct env *env);
void cache_free(struct cache *cache);
/* Frees what has not been used since the last call, so an idle node is small. */
void cache_age(struct cache *cache);
/* Drops a stretch of the log's batches; with NULL, all. */
void cache_forget(struct log *log, const struct stretch *stretch);

/* Decodes a batch of a run. */
int cache_open(struct log *log, const struct run *run, uint64_t height, struct opened **out,
               struct need *need, struct error *err);
bool cache_has(struct log *log, struct point point);
/* Takes a whole batch from a peer, if it is the one whose stub is stored in `run`. */
void cache_offer(struct log *log, const struct run *run, const struct batch *batch);

/* One of the batch's records, by its number in the log. */
int opened_record(struct log *log, struct opened *opened, uint64_t number, bool with_hashes,
                  struct record *out, struct error *err);
