/* Replacing a running daemon by one with other settings. */
#pragma once

#include "src/cli/command.h"

/* `running` is the daemon's report. Its mounts in this namespace are made again. If no daemon will
 * start with `settings`, one starts with the old ones and nothing is saved. */
int restart_daemon(struct command *command, const json_t *running,
                   const struct given_option *settings, size_t count, struct error *err);
