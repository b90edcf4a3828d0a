/* A daemon from start to end, for main. */
#pragma once

#include "daemon/daemon.h"

/* Makes the store if need be, keeps other users out of its secrets, and locks it. */
int daemon_claim_store(const char *store, int *lock_fd, struct error *err);

/* Opens the node and its servers, given `store_path` and `settings`. Close it also on failure. */
int daemon_open(struct daemon *daemon, struct error *err);
/* Serves until daemon_stop or until the node has left its cluster, then commits, unmounts and says
 * goodbye. A process that has not called daemon_close five seconds after that began is ended. */
void daemon_run(struct daemon *daemon);
void daemon_close(struct daemon *daemon);
