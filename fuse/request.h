/* A request from the kernel, and its answer.
 *
 * Every reply frees the request. Until then it keeps its inode and handle alive and holds no
 * thread, so waiting is just replying later. If the caller is killed or the mount is closed
 * meanwhile, the kernel is answered at once and the reply, still required, goes nowhere. */
#pragma once

#include "fuse/inode.h"

#include <fcntl.h>

enum {
    HANDLES_MAX = 16384,       /* Open files and directories on one mount. Past it: ENFILE. */
    TRANSFER_MAX = 1024 * 1024 /* The most that one read or write carries. */
};

/* One open file description. */
struct handle {
    struct inode *inode;
    uint32_t item;
    int flags;   /* Of its open. */
    void *state; /* The kind's. */
};

struct request {
    struct node *node;
    struct mount *mount;
    struct inode *inode; /* For an operation on a name, the directory. */
    uint32_t item;
    struct handle *handle; /* For read, write, flush, fsync of a file, and ftruncate. Else NULL. */
    int flags;             /* For a read, the descriptor's flags now. */
};

/* The one place where the core's errors become errno values. What errno alone cannot explain is
 * also written to the daemon's log. */
void reply_error(struct request *request, const struct error *err);
void reply_errno(struct request *request, int code);
void reply_done(struct request *request);
/* A completion that calls reply_done or reply_error. */
struct completion reply_on_completion(struct request *request);
/* For mkdir: a completion that goes on to the directory's `lookup`, or calls reply_error. */
struct completion lookup_on_completion(struct request *request, const char *name);

void reply_entry(struct request *request, const struct entry *entry);
void reply_attributes(struct request *request, const struct attributes *attributes);

enum caching {
    CACHE_NEVER,     /* Every read and write comes here, whatever size the kernel believes. */
    CACHE_IMMUTABLE, /* This inode's bytes and size never change: the page cache keeps them. */
};

/* Both make a handle with `state`. `release` is called for it in every case, perhaps from inside
 * the reply; otherwise the handle is returned. */
struct handle *reply_open(struct request *request, void *state, enum caching caching);
struct handle *reply_created(struct request *request, const struct entry *entry, void *state,
                             enum caching caching);

void reply_data(struct request *request, struct slice data);
/* The part of `whole` that a read of `size` bytes at `offset` covers. */
void reply_part(struct request *request, struct slice whole, uint64_t offset, size_t size);
void reply_written(struct request *request, size_t size);

struct xattr {
    const char *name; /* Starts with "user.replfs.". */
    struct slice value;
};

void reply_xattrs(struct request *request, const struct xattr *xattrs, size_t count);

/* For a wait with no bound. If any signal reaches the caller, or the mount closes, `cancel` is
 * called, never from inside this call, and must reply at once, with EINTR. */
void request_on_interrupt(struct request *request, void (*cancel)(struct request *request));
/* Whether the kernel has been answered already, so that further work is wasted. */
bool request_abandoned(const struct request *request);

/* Whether the caller may have `access` (R_OK, W_OK, X_OK) to something of this mode. */
bool request_permitted(const struct request *request, uint32_t mode, int access);

/* Whether an open with these flags may change the file. A kind without `write` never sees one. */
static inline bool open_writes(int flags)
{
    return (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
}

/* Wakes poll, select and epoll on the handle; they then ask `readable` again. */
void handle_wake(struct handle *handle);
