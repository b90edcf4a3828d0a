/* Where a store is, the names of the files in it, and how its daemon is found. */
#pragma once

#include "src/util/bytes.h"
#include "src/util/error.h"

#include <limits.h>
#include <sys/types.h>

#define STORE_SETTINGS "replfs.conf"
#define STORE_PID "replfsd.pid"
#define STORE_SOCKET "replfsd.sock"
#define STORE_MOUNT_SOCKET "replfsd.mount"
#define STORE_JOURNAL "replfsd.log"
#define STORE_IDENTITY "identity"
#define STORE_API_CERT "api.crt"
#define STORE_API_KEY "api.key"
#define STORE_LOCAL_DATABASE "node.db"
#define STORE_DATA_FOLDER "data"
#define STORE_DATA_DATABASE STORE_DATA_FOLDER "/replfs.db"

struct path {
    char text[PATH_MAX];
};

/* The absolute path of the store, with links resolved as far as it exists: `flag` unless that is
 * NULL, else $REPLFS_STORE, else /var/lib/replfs for root, else $XDG_DATA_HOME/replfs. */
int store_locate(const char *flag, struct path *store, struct error *err);
/* STORE/`name`; store_locate leaves room for the names above. */
struct path store_file(const char *store, const char *name);
/* Makes the store, with mode 0700, and any missing parents. */
int store_make(const char *store, struct error *err);
/* Fails with EACCES if the store is in use by another user, whom files made there would lock out.
 */
int store_check_owner(const char *store, struct error *err);
/* Fails with ELOOP if a mount at the absolute path `mount_point` would hide the store. */
int store_check_mount_point(const char *store, const char *mount_point, struct error *err);

/* For the daemon: locks the store and writes the pid file. The lock lasts until `fd` is closed.
 * Fails with EBUSY if another daemon has it. */
int store_lock(const char *store, int *fd, struct error *err);
/* Removes the pid file and closes `fd`. */
void store_unlock(const char *store, int fd);
/* Whether a daemon holds the lock. `pid`, unless NULL, gets its process id or 0. */
bool store_locked(const char *store, pid_t *pid);
/* False if a daemon still holds the lock after `timeout_ms`. */
bool store_wait_unlocked(const char *store, uint64_t timeout_ms);

/* Sockets in the store, whose path may be longer than a socket address. `type` is as for
 * socket(2); close-on-exec is added. Connecting fails with ECONNREFUSED if no daemon runs. */
int store_connect(const char *store, const char *name, int type, int *fd, struct error *err);
int store_listen(const char *store, const char *name, int type, int *fd, struct error *err);
