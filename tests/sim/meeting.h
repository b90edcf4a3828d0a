/* One heartbeat's worth of gossip between two chosen nodes, and what it costs. */
#pragma once

#include "src/sync/gossip.h"
#include "tests/sim/sim.h"

/* A heartbeat so rare that, after the first, nodes gossip only when a test says so. */
#define HEARTBEAT_NEVER_MS (UINT64_C(1000) * 3600 * 1000)

/* Has `from` do what a heartbeat that picked `to` would, and runs until that is over. */
struct gossip_counters sim_meet(struct sim_node *from, struct sim_node *to);
