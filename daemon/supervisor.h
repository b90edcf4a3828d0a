/* Telling whoever started the daemon how that went: systemd, or the process left by --detach. */
#pragma once

#include "src/util/error.h"

/* Goes on in a background process with a session of its own and no inherited descriptor, and sets
 * `starter_fd`. The calling process stays until supervisor_report, then exits with its outcome. */
int supervisor_detach(int *starter_fd, struct error *err);
/* `err` is NULL if the daemon is ready. Closes `starter_fd`. */
void supervisor_report(int starter_fd, const struct error *err);

/* Sends a line of sd_notify(3), if $NOTIFY_SOCKET is set. */
void supervisor_notify(const char *state);
