/* Finding, starting and stopping the store's daemon. */
#pragma once

#include "src/cli/command.h"

/* The running daemon's report, which the caller releases. Waits for one that is starting or
 * stopping. Fails with ECONNREFUSED if none runs. */
int launch_inquire(struct command *command, json_t **report, struct error *err);

/* Starts a daemon in the background with these settings, and returns once it answers. With `save`
 * they are then in replfs.conf. */
int launch_start(struct command *command, const struct given_option *settings, size_t count,
                 bool save, struct error *err);

/* Starts one with the saved settings, unless one runs. */
int launch_ensure(struct command *command, struct error *err);

/* Returns once the daemon has ended. `back_in` is a duration, or NULL. */
int launch_stop(struct command *command, const char *back_in, struct error *err);
