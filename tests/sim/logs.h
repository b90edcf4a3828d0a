/* Calls on a simulated node's logs that run the simulation until they are answered. */
#pragma once

#include "src/log/branch.h"
#include "tests/sim/sim.h"

/* Gives a node a parcel as an import would, so that it is passed on by gossip alone. */
void sim_deliver(struct sim_node *node, struct slice parcel);

/* Fails the test if the node knows no such log. */
struct log *sim_log(const struct sim_node *node, const char *name);

/* Calls `run` and waits for what it needs, over `reads` replicas or with 0 the log's setting, until
 * it gives anything but EAGAIN. Fills `err`. */
int sim_attempt(struct sim_node *node, struct log *log, uint64_t reads,
                int (*run)(void *context, struct need *need, struct error *err), void *context,
                struct error *err);

/* The caller frees the array. */
int sim_heads(struct sim_node *node, struct log *log, uint64_t reads, struct head **heads,
              size_t *count, struct error *err);
/* Appends the record's body. */
int sim_record(struct sim_node *node, struct view view, struct address address, struct buffer *body,
               struct error *err);
/* Fills the empty `out` with every record held on main. */
int sim_stream(struct sim_node *node, struct log *log, struct buffer *out, struct error *err);

/* How many batches of the log the node's disk has whole. */
uint64_t sim_batches_held(const struct sim_node *node, const struct hash *log);
