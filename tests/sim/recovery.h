/* Recovery from the loss of a third of a cluster's disks, at sizes that no test machine can run. */
#pragma once

#include "tests/sim/sim.h"

/* Forms a cluster of `count` nodes that all hold a log of `records` records of `record_size` bytes,
 * a batch each. Then, `trials` times, wipes a random third and starts them again, and notes in
 * `heartbeats` how long it took until the last of them had every record. */
void recovery_measure(struct sim *sim, size_t count, size_t records, size_t record_size,
                      double *heartbeats, size_t trials);
