/* Opening and steering a SQLite connection. For the engine; table modules need only sql.h. */
#pragma once

#include "src/store/sql.h"

#include <sqlite3.h>

/* Opens `path` through the VFS named `vfs`, or a database in memory if both are NULL.
 * One thread at a time may use the connection. */
int sql_open(struct sql **out, const char *path, const char *vfs, struct error *err);
/* Accepts NULL. */
void sql_close(struct sql *sql);
sqlite3 *sql_handle(struct sql *sql);

/* What the open transaction has put: see memo.h. */
struct memos *sql_memos(struct sql *sql);

/* Sets the one callback for a query that met damage. It runs on the thread of that query. */
void sql_on_damage(struct sql *sql, void (*damaged)(void *context, const struct error *err),
                   void *context);

/* Runs statements without caching them. */
int sql_script(struct sql *sql, const char *script, struct error *err);
/* Runs `literal`, one statement without parameters. */
int sql_run(struct sql *sql, const char *literal, struct error *err);
/* The first column of the first row of `literal`. */
int sql_number(struct sql *sql, const char *literal, uint64_t *out, struct error *err);
/* Ends the open transaction, if there is one, without its changes. */
void sql_rollback(struct sql *sql);

/* Turns a SQLite status into 0 or an error, as query_finish does. */
int sql_check(struct sql *sql, int status, struct error *err);
