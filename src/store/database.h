/* One open database: its transactions, checkpoints and space. It knows nothing of the loop; but for
 * the reader, one thread at a time uses it. */
#pragma once

#include "src/store/store.h"
#include "src/store/vfs.h"

#include <sys/types.h>

struct database {
    enum store_kind kind;
    char *path; /* NULL in memory, where the reader is the writer and there is no VFS. */
    struct vfs *vfs;
    struct sql *writer;
    struct sql *reader;
    int mark_fd;
    ino_t file_inode;
    ino_t wal_inode;
    uint64_t wal_frames;      /* Committed and not yet checkpointed. */
    uint64_t wal_peak_frames; /* The most since the WAL was last cut back. */
    bool checkpoint_partial;  /* The last one copied some pages, and did not fsync them. */
};

/* Fails with EUCLEAN if it is ruined, and then leaves its files as they are. */
int database_open(struct database **out, enum store_kind kind, const char *path, struct error *err);
/* If it is `sound`, its WAL is folded in and removed. */
void database_close(struct database *database, bool sound);
/* Replaces the contents of `to`, which is in memory, with those of `from`. */
int database_copy(struct database *to, struct database *from, struct error *err);

int database_begin(struct database *database, struct error *err);
/* Whether the open transaction has written as much as one should. */
bool database_transaction_full(const struct database *database);
/* With `frees`, the transaction may use the space held back for a full disk. */
int database_commit(struct database *database, bool frees, struct error *err);
void database_rollback(struct database *database);
/* Whether that space is still whole. */
bool database_has_spare(const struct database *database);

/* Whether database_tidy has work that should not wait for a quiet moment. */
bool database_untidy(const struct database *database);
/* One bounded step of checkpointing and of giving space back; sets `more` if another should follow.
 * When `quiet`, it also gives back what a busy database would soon use again. */
int database_tidy(struct database *database, bool quiet, bool *more, struct error *err);

/* Finds out with a write of its own whether writes would work. */
int database_probe(struct database *database, struct error *err);

/* Rereads up to `count` pages from the disk, from `*next` on, and advances it; to 0 at the end.
 * Starting at 0 it first checkpoints, which checks the WAL. */
int database_check(struct database *database, uint64_t *next, uint64_t count, struct error *err);
