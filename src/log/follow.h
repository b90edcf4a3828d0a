/* Following main: each record once and in order, skipping none that a reachable replica has. */
#pragma once

#include "src/log/view.h"

struct follower;

/* From record `from`, or with 0 from the next to arrive. `wake` is called, never from inside a call
 * on the follower, when follower_next may have something new; it may close the follower. */
int follower_open(struct follower **out, struct log *log, uint64_t from, bool with_hashes,
                  struct completion wake, struct need *need, struct error *err);
void follower_close(struct follower *follower);

/* Gives the next record. EAGAIN: none yet, and `wake` will be called. ENOENT: the log is destroyed.
 * After any other error it may be called again. */
int follower_next(struct follower *follower, struct record *out, struct error *err);
