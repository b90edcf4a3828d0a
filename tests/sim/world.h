/* What the simulator's own files share. */
#pragma once

#include "tests/sim/sim.h"

/* Starts or restarts a timer of the simulation itself. */
void world_schedule(struct sim *sim, struct timer *timer, uint64_t delay_us,
                    void (*fire)(void *context), void *context);
void world_cancel(struct sim *sim, struct timer *timer);

void machine_free(struct sim_node *node);

/* The `send` of a node's environment. */
void network_send(struct env *env, struct outgoing *outgoing);
/* Fails one of the node's calls with ECANCELED; false if it has none. */
bool network_cancel_one(struct sim_node *node);
/* Gives each address to the node that should have it, after `node` has started or closed. */
void network_update_address(struct sim_node *node);
void network_free(struct sim *sim);
