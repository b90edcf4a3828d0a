/* A mount: one FUSE connection, served on the loop. This is all that the daemon needs of fuse/. */
#pragma once

#include "src/node/node.h"

#include <sys/types.h>

struct mount;

/* The strings are copied. */
struct mount_options {
    uid_t uid; /* The owner of every file. */
    gid_t gid;
    const char *log;        /* The one log to show at the top, or NULL for everything. */
    const char *store_path; /* statfs answers for the filesystem that this is on. */
};

/* Serves `descriptor`, a /dev/fuse that is mounted already and has not been read. Takes it, also on
 * failure, and makes it non-blocking. Fails with ENOENT if `log` is unknown.
 *
 * Modes are checked here for the owner, so the kernel's default_permissions, which costs round
 * trips, is needed only together with allow_other. */
int mount_open(struct mount **out, struct node *node, int descriptor,
               const struct mount_options *options, struct error *err);

/* Call whenever the descriptor is readable or in error (level-triggered). Handles a bounded number
 * of requests and never blocks. False once it is unmounted: stop watching, and call mount_close. */
bool mount_serve(struct mount *mount);

/* Fails the requests that still wait, closes the open files (what they wrote is committed all the
 * same) and closes the descriptor. Never blocks. Call it at any time before node_close; the last of
 * the memory goes when the core has completed what the mount asked of it. */
void mount_close(struct mount *mount);
