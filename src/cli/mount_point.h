/* Getting a folder ready to be mounted on, and naming the fix for each set-up mistake. */
#pragma once

#include "src/cli/mount_options.h"

/* The absolute path with links resolved as far as it exists. Works on a dead mount too. */
int mount_point_resolve(const char *path, struct path *out, struct error *err);

/* Whether the FUSE mount there has lost its daemon. */
bool mount_point_dead(const char *mount_point);

/* Calls `visit` for each dead mount of `store` in this namespace. */
void mount_point_each_dead(const char *store, void (*visit)(void *context, const char *mount_point),
                           void *context);

/* Checks that this user can mount as asked on this machine. Changes nothing. */
int mount_point_check_system(const struct mount_request *request, struct error *err);

/* Makes the folder if need be, and checks that this user may mount on it. */
int mount_point_prepare(const char *mount_point, struct error *err);
