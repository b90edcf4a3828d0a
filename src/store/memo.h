/* Memos: small notes beside a database, for when it is ruined. They follow the mark in its file,
 * are written after a commit, and like the mark are never fsynced and never ahead. */
#pragma once

#include "src/store/sql.h"

enum {
    MEMO_SIZE_MAX = 480
};

struct memo {
    uint32_t number;
    uint64_t rank;
    size_t size;
    uint8_t value[MEMO_SIZE_MAX];
};

/* Zeroed is empty. */
struct memos {
    struct memo *memos;
    size_t count;
};

/* Has memo `number` replaced once the open transaction commits, unless it has a higher `rank`.
 * A value that is too long is left out. */
void memo_put(struct sql *sql, uint32_t number, uint64_t rank, struct slice value);

/* For the engine: write or forget what the transaction has put. */
void memos_write(struct sql *sql, int mark_fd);
void memos_drop(struct sql *sql);

/* Copies the sound memos of the database at `path` into a new table of `sql`:
 * memos (number, rank, value). */
int memos_import(struct sql *sql, const char *path, struct error *err);
