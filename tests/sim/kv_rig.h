/* A key-value store in a simulation, used one call at a time. */
#pragma once

#include "src/kv/replica.h"
#include "src/node/directory.h"
#include "tests/sim/sim.h"

#define STORE_NAME "carts.kv"

/* Starts `nodes` nodes and makes the store. `settings` is KEY=VALUE words, or "". */
void rig_open(struct sim *sim, size_t nodes, const char *settings);
void rig_set(struct sim_node *node, const char *settings);
/* NULL while the node is down or has not heard of it. */
struct kv_store *rig_store(const struct sim_node *node);
struct kv_key rig_key(const struct sim_node *node, const char *name);
struct label rig_name(size_t number);

/* By the view of the first running node: the nth holder, or the nth member that is none. */
struct sim_node *rig_holder(struct sim *sim, const char *name, size_t nth);
struct sim_node *rig_outsider(struct sim *sim, const char *name, size_t nth);

struct outcome {
    struct sim_wait wait;
    struct kv_record record; /* Of a get. */
    struct kv_mark mark;     /* Of a put. */
    struct kv_context seen;
};

void outcome_free(struct outcome *outcome);
kv_got outcome_got;
kv_stored outcome_stored;

/* These run until the answer, and return its code. NULL text deletes; `out` may be NULL. */
int rig_put_bytes(struct sim_node *node, const char *name, const struct slice *value,
                  const struct kv_context *seen, struct outcome *out);
int rig_put(struct sim_node *node, const char *name, const char *text);
int rig_get(struct sim_node *node, const char *name, struct outcome *out);
/* The key's short values, sorted and joined by commas; or "error " and the name of the code. */
struct label rig_read(struct sim_node *node, const char *name);
/* The same from the node's own disk. */
struct label rig_local(const struct sim_node *node, const char *name);
/* How many keys a listing gives, or minus its code. */
int64_t rig_count(struct sim_node *node);

/* Whether nothing is left to hand over or fill, and each partition is alike on its holders. */
bool rig_converged(void *sim);
void rig_converge(struct sim *sim);
/* The sum over the running nodes. */
int64_t rig_rows(struct sim *sim, enum kv_state state);
