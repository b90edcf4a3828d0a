/* The daemon's mounts: takes FUSE descriptors from `replfs mount` and serves them on the loop. */
#pragma once

#include "daemon/daemon.h"

/* Sets daemon->mounts. */
int mounts_open(struct daemon *daemon, struct error *err);
/* Closes every mount, and unmounts those in the daemon's own namespace. */
void mounts_close(struct daemon *daemon);

/* An array of objects with path and, for a mount of one log, log. */
json_t *mounts_report(const struct daemon *daemon);
