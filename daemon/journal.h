/* The daemon's log for operators: one line for each event. Safe on any thread. */
#pragma once

#include "src/util/env.h"

/* Lines go to standard error until journal_move_to_store. Less urgent ones are dropped. */
void journal_set_level(enum level level);

/* For the background: lines go to STORE/replfsd.log, which takes the place of standard error and
 * becomes replfsd.log.1 at 1 MiB, and with `to_syslog` to syslog as well. */
void journal_move_to_store(const char *store, bool to_syslog);

void journal_write(enum level level, const char *text);
