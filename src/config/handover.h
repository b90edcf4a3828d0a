/* How a FUSE descriptor reaches the daemon. `replfs mount` mounts in its own namespace and sends
 * one packet, with the descriptor attached, to the SOCK_SEQPACKET socket STORE/replfsd.mount:
 * {"version": 1, "path": ..., "log": ...}, with names escaped as by json_name. The daemon answers
 * with one packet, {} or {"errno": N, "error": text}, and serves the mount until it is unmounted.
 */
#pragma once

#include "src/config/store_path.h"
#include "src/util/text.h"

struct handover {
    struct path mount_point;     /* Absolute, with links resolved. */
    char log[NAME_SIZE_MAX + 1]; /* Empty to show every directory. */
};

/* The client's half. The caller closes `fuse_fd` afterwards, and unmounts if this fails. */
int handover_send(const char *store, const struct handover *handover, int fuse_fd,
                  struct error *err);

/* The daemon's half, on an accepted connection that is readable. */
int handover_receive(int connection, struct handover *handover, int *fuse_fd, struct error *err);
/* `err` is NULL for success. */
void handover_answer(int connection, const struct error *err);
