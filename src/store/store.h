/* A store: one SQLite database with group commit. Reads run on the loop and see what is committed.
 * Writes run on the disk worker; all that arrive during one fsync share the next. */
#pragma once

#include "src/util/env.h"

struct sql;
struct store;

enum store_kind {
    STORE_LOCAL,
    STORE_DATA,
};

struct store_write {
    /* On the disk worker, in a transaction, after every write submitted earlier. It touches only
     * what the write owns and runs at most once. A failure fails the whole group, so an expected
     * outcome such as "already there" is a field of the write, not an error. */
    int (*apply)(struct store_write *write, struct sql *sql, struct error *err);
    /* On the loop, in order of submission, never from inside store_submit. With NULL the write is
     * fsynced. Otherwise it must be taken as not made, and `apply` may not have run. Reads on the
     * loop can see a write shortly before this. */
    void (*done)(struct store_write *write, const struct error *err);
    size_t size; /* Roughly how many bytes it adds; bounds a group. */
    bool frees;  /* It deletes, so it may use the space held back for a full disk. */
    struct link link;
};

/* Opens or creates the database at `path`, with mode 0600. Fails with EPROTONOSUPPORT if a newer
 * release wrote it. A NULL path makes one in memory, whose jobs must not run beside the loop. */
int store_open(struct store **out, struct env *env, enum store_kind kind, const char *path,
               struct error *err);
/* Copies `source`, which is in memory and has no write under way, into another store in memory. */
int store_copy(struct store **out, struct env *env, struct store *source, struct error *err);
/* The caller drains the environment first. A store in memory has no timers and no tie to a node, so
 * it can stay open from one node to the next. */
void store_close(struct store *store);

/* The loop's connection, for the functions of the table modules. Do not keep it. */
struct sql *store_reader(struct store *store);

void store_submit(struct store *store, struct store_write *write);

/* 0, or why writes are failing now, such as ENOSPC. It clears by itself once they work again. */
int store_health(struct store *store, struct error *err);

/* Rereads every page from the disk, in steps. Fails with EUCLEAN, once the database has been
 * replaced, if any is damaged. */
void store_check(struct store *store, struct completion completion);

/* Damage. A database found ruined, at open or later, is set aside and a new one takes its place;
 * the writes that were waiting fail with EUCLEAN. A local store gets back every readable row at
 * once. A data store starts empty, and its owner salvages the ruin. */

/* Sets the one callback for a replacement while open. NULL removes it. */
void store_on_replaced(struct store *store, void (*replaced)(void *context), void *context);

/* Replaces a database that has been found ruined now, with no job under way; false if there is none
 * or it cannot. For when damage stops a node from opening. */
bool store_replace_ruined(struct store *store);

/* From a replacement until its ruin has been salvaged: what the store lacks may yet come back. */
bool store_salvaging(const struct store *store);
/* Whether a ruin lies beside the store, salvaged or not; if so, appends its path to `path`. */
bool store_has_ruin(const struct store *store, struct buffer *path);

/* For simulated crashes: while set, writes that have not run fail with ECANCELED. */
void store_abandon(struct store *store, bool abandon);
