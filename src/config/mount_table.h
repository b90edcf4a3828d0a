/* The replfs mounts of this process's namespace. Nothing here touches a mounted tree, so a dead or
 * stuck mount never blocks it. Mount with the options subtype=replfs and fsname=STORE. */
#pragma once

#include "src/config/store_path.h"

#define MOUNT_TYPE "fuse.replfs"

/* Whether the topmost mount at the absolute `mount_point` is of replfs. `store`, unless NULL, gets
 * the store that it shows. */
bool mount_table_find(const char *mount_point, struct path *store);

/* Unmounts, through fusermount3 if this process may not. Unless `lazy`, fails with EBUSY while
 * the mount is in use. */
int mount_table_detach(const char *mount_point, bool lazy, struct error *err);
