/* The running daemon: one node, and the servers and mounts around it. */
#pragma once

#include "src/config/settings.h"

struct daemon {
    const char *store_path;   /* Absolute. */
    struct settings settings; /* Those in force. */
    struct node *node;
    uint64_t started_ms; /* On the clock of env_now_ms. */
    bool stopping;
    bool detached;   /* It put itself in the background, so no supervisor watches it. */
    struct api *api; /* For daemon/api/ to set. */

    /* The rest is private to daemon/. */
    struct loop *loop;
    struct mounts *mounts;
    struct ports *ports;
    struct store *local;
    struct store *data;
    uint64_t back_in_ms;
};

/* Begins a clean stop on the loop's next turn: commits, says goodbye (away for `back_in_ms`, or
 * with 0, terminated), unmounts and exits, all within five seconds. Replies already made are sent.
 * The store's lock is the last thing to go, so store_wait_unlocked sees the end. */
void daemon_stop(struct daemon *daemon, uint64_t back_in_ms);

/* Puts `wanted`, which has passed settings_finish, in force without saving it. On failure the old
 * settings stay; ENOTSUP means that the change needs a restart. */
int daemon_reconfigure(struct daemon *daemon, const struct settings *wanted, struct error *err);

/* An object with version, pid, detached, store, uptime_ms, settings (strings by name) and mounts
 * (an array of objects with path and, for a mount of one log, log). */
json_t *daemon_report(struct daemon *daemon);
