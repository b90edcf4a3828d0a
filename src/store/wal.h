/* The write-ahead log as a file, and the mark that shows when part of it has been lost.
 *
 * SQLite takes a missing or damaged WAL for a crash, and silently drops the commits in it. So each
 * commit notes in a small file how far the WAL goes. The mark is not fsynced: it may lag behind
 * after a power cut, and is never ahead. */
#pragma once

#include "src/util/bytes.h"

struct wal_extent {
    uint64_t salt;
    uint64_t frames; /* 0: the database's own file has everything. */
};

struct wal_frame {
    uint32_t page;
    bool sound;
};

struct wal_contents {
    bool has_header;
    struct wal_extent committed;
    struct wal_frame *frames; /* The caller frees it. */
};

/* Reads what a recovery would find, and goes on past bad frames as far as `vouched` says that the
 * WAL went. An `fd` of -1 reads as empty. */
struct wal_contents wal_read(int fd, struct wal_extent vouched);

void wal_mark_write(int mark_fd, struct wal_extent extent);
/* The mark of the database at `path`; zeros if it is unreadable. */
struct wal_extent wal_mark_read(const char *path);

/* Whether the mark of the database at `path` tells of commits that a recovery would not find. */
bool wal_lost_commits(const char *path);
