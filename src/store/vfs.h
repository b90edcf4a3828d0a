/* The layer between SQLite and the files of one database. It
 *  - checksums every page, in the database and in the WAL, and fails a read of a bad one;
 *  - allocates the database's growth before a commit, so that a checkpoint never needs space;
 *  - gathers SQLite's many small writes into few;
 *  - spoils what a failed commit left in the WAL, so that no recovery revives it.
 *
 * The first connection opened on it is the writer, whose thread alone calls these functions. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* The VFS underneath. It locks other processes out and keeps the WAL's index in memory. */
#define VFS_BASE "unix-excl"

struct vfs;

/* `spare_bytes` are kept allocated past the end of the database. NULL if SQLite cannot start. */
struct vfs *vfs_new(uint64_t spare_bytes);
/* After its connections are closed. Accepts NULL. */
void vfs_free(struct vfs *vfs);
const char *vfs_name(const struct vfs *vfs);

/* Whether the next commits may grow into the spare bytes. */
void vfs_allow_spare(struct vfs *vfs, bool allow);
/* Whether the last commit left the spare bytes whole. */
bool vfs_has_spare(const struct vfs *vfs);
/* Allocates the spare bytes and `more`, after a database of `pages`. False if they do not fit. */
bool vfs_make_room(struct vfs *vfs, uint64_t pages, uint64_t more);
/* Writes zeros until the WAL has `bytes`, as far as the disk allows. */
void vfs_extend_wal(struct vfs *vfs, uint64_t bytes);
/* After a checkpoint: whether its last write failed without SQLite hearing of it. */
bool vfs_take_late_failure(struct vfs *vfs);
/* After a transaction that failed. */
void vfs_undo(struct vfs *vfs);

struct vfs_state {
    uint64_t file_bytes; /* What the database's file should have at least. */
    uint64_t file_pages; /* Those that the last whole checkpoint left in it. */
    uint64_t wal_salt;   /* Tells one pass over the WAL from the next. */
};

struct vfs_state vfs_state(const struct vfs *vfs);
/* For a database that was opened with nothing to checkpoint. */
void vfs_set_file_pages(struct vfs *vfs, uint64_t pages);
/* How many frames the open transaction has written. */
uint64_t vfs_unsynced_frames(const struct vfs *vfs);

/* Reads a page from the database's file, past every cache of SQLite. Returns a SQLite status. */
int vfs_check_page(struct vfs *vfs, uint64_t number);
