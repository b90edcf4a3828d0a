/* A handle that reads a content: of a named file, `stream`, `latest` or a tail. */
#pragma once

#include "fuse/log/task.h"

/* The handle's state, or the start of it. */
struct reading {
    struct content *content; /* NULL if the handle only writes. */
    bool cached;
    struct handle *handle;
    struct link link;
};

/* Makes the reading known to the inode. `handle` is what a reply gave, so it may be NULL. */
void reading_attach(struct reading *reading, struct handle *handle);
/* Leaves the memory to the caller. */
void reading_close(struct reading *reading);

/* An open content keeps its offsets when the file shows other bytes to those who open it now, and
 * `tail -f` needs fstat to agree with them. This is the content that the request's inode is open
 * on, or NULL. */
struct content *reading_content(const struct request *request);

/* Operations for struct inode_kind. */
void reading_read(struct request *request, uint64_t offset, size_t size);
void reading_forget(struct inode *inode);
