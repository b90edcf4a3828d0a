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

/* What a recovery would find in a WAL. */
struct wal_contents {
    bool has_header;
    struct wal_extent committed;
    uint32_t database_pages; /* After the last commit; 0 if there is none. */
    uint32_t *page_numbers;  /* Of each committed frame. The caller frees it. */
};

/* An `fd` of -1 reads as empty. */
struct wal_contents wal_read(int fd);

void wal_mark_write(int mark_fd, struct wal_extent extent);

/* Whether the mark tells of commits that the WAL does not have. An unreadable mark tells of none.
 */
bool wal_lost_commits(int wal_fd, int mark_fd);
