/* Mounting in the caller's namespace, for the daemon to serve. */
#pragma once

#include "src/cli/command.h"
#include "src/cli/mount_options.h"

/* The command line of mount.replfs, as mount(8) runs it. */
extern const struct verb verb_mount_helper;

/* Mounts at the request's resolved mount point, starting the daemon if need be, and returns once
 * the mount answers. Succeeds at once if that very mount is there. */
int mount_make(struct command *command, const struct mount_request *request, struct error *err);
