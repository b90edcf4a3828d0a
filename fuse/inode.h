/* Inodes, and the table of operations that makes a kind of node.
 *
 * An inode is a kind and a key: bytes of the kind's choosing, without padding, that say which thing
 * it is. The table makes one when an entry is given to the kernel, and frees it once the kernel has
 * forgotten it and no request or handle uses it. A kind with very many numbered things gives them
 * one key and tells them apart by `item`, so that they take no memory here.
 *
 * The kernel is never sent an invalidation: one can block on a lock that a request holds, and a
 * daemon killed at that moment could never exit. Instead it may cache only what does not change,
 * and asks again for the rest. So every mount shows every change at once. */
#pragma once

#include "src/node/node.h"

#include <sys/stat.h>

struct handle;
struct listing;
struct mount;
struct request;

/* The modes of what can only be read. */
#define MODE_VIEW (S_IFREG | 0444)
#define MODE_VIEW_DIRECTORY (S_IFDIR | 0555)

struct attributes {
    uint32_t mode; /* S_IFREG or S_IFDIR, and permission bits. */
    uint64_t size;
    int64_t modified_ns;
    int64_t accessed_ns; /* 0: as modified. */
    uint64_t identity;   /* st_ino. 0: from the directory and name that it was first found under. */
    bool unlinked;
    bool lasting; /* The kernel may keep these for a second. */
};

/* What a name leads to. */
struct entry {
    const struct inode_kind *kind;
    struct slice key; /* Copied. */
    uint32_t item;
    struct attributes attributes;
    /* The kernel may keep the name for a second. If the thing goes meanwhile, answer ESTALE, and
     * the kernel looks the name up again. */
    bool lasting;
};

enum attribute_field {
    SET_MODE = 1,
    SET_SIZE = 2,
    SET_MODIFIED = 4,
    SET_ACCESSED = 8,
};

/* chown succeeds and changes nothing, so it comes with no field set. */
struct attribute_change {
    uint32_t fields; /* enum attribute_field */
    uint32_t mode;
    uint64_t size;
    int64_t modified_ns;
    int64_t accessed_ns;
};

/* Read-only for kinds, but for `state`. */
struct inode {
    const struct inode_kind *kind;
    struct mount *mount;
    void *key; /* Aligned for any type, with a NUL after it. */
    size_t key_size;
    void *state; /* The kind's; starts as NULL. */
    uint64_t identity;
    uint64_t lookups; /* The kernel's count, over all items. */
    uint32_t references;
    uint32_t slot;
};

/* One inode, or one item of it. */
struct place {
    struct inode *inode;
    uint32_t item;
};

/* Each operation answers its request exactly once, at once or later, with reply_error or the reply
 * named here: see request.h. Its other arguments last only for the call. An operation that is NULL
 * fails with EPERM, unless it says otherwise; so do links, devices and pipes everywhere. */
struct inode_kind {
    void (*getattr)(struct request *request); /* reply_attributes. Required. */
    /* reply_attributes. NULL: only a change of owner or of nothing succeeds. */
    void (*setattr)(struct request *request, const struct attribute_change *change);
    /* reply_xattrs, with all of them. NULL: none. Setting one fails with ENOTSUP. */
    void (*xattrs)(struct request *request);
    /* The inode is about to be freed: release its `state`. May be NULL. */
    void (*forget)(struct inode *inode);

    /* Directories. Names are of at most NAME_SIZE_MAX bytes. */

    void (*lookup)(struct request *request, const char *name);               /* reply_entry */
    void (*list)(struct request *request, struct listing *listing);          /* See listing.h. */
    void (*mkdir)(struct request *request, const char *name, uint32_t mode); /* reply_entry */
    /* reply_created. The kernel found no such name, but one may have come since: mind O_EXCL. */
    void (*create)(struct request *request, const char *name, uint32_t mode, int flags);
    void (*unlink)(struct request *request, const char *name); /* reply_done */
    void (*rmdir)(struct request *request, const char *name);  /* reply_done */
    /* reply_done. `target` is a directory of any kind: EXDEV makes mv copy and then unlink. */
    void (*rename)(struct request *request, const char *name, struct place target,
                   const char *new_name, bool may_replace);

    /* Files. O_TRUNC comes in the flags of `open`, and no setattr follows it. */

    void (*open)(struct request *request, int flags);                    /* reply_open */
    void (*read)(struct request *request, uint64_t offset, size_t size); /* reply_data */
    /* reply_written. `flags` are the descriptor's now: O_APPEND, O_DSYNC, O_NONBLOCK. */
    void (*write)(struct request *request, uint64_t offset, struct slice data, int flags);
    /* reply_done. Each close of a descriptor that may write. NULL succeeds. */
    void (*flush)(struct request *request);
    /* reply_done. Of a file, or with no handle of a directory. NULL succeeds. */
    void (*fsync)(struct request *request);
    /* Whether a read would not block; call handle_wake when that may have changed. NULL: always. */
    bool (*readable)(struct handle *handle);
    /* The last descriptor is closed, or the mount is, and no request uses the handle: free its
     * `state`. Nobody hears of an error. May be NULL. */
    void (*release)(struct handle *handle);
    /* Each handle reads a version of its own, which may be longer than the inode's size. */
    bool snapshots;
};

/* NULL unless the kernel knows it. */
struct inode *inode_find(struct mount *mount, const struct inode_kind *kind, struct slice key);
/* For a rename of something keyed by its name. An inode that had the new key is detached. */
void inode_rekey(struct inode *inode, struct slice key);
/* For an unlink: it keeps its key and its handles, but the next entry makes another inode. */
void inode_detach(struct inode *inode);
/* Keeps an inode, and the memory of its mount, beyond a request or handle. */
void inode_hold(struct inode *inode);
void inode_drop(struct inode *inode);

struct node *inode_node(const struct inode *inode);

/* An st_ino for what `name` distinguishes within `parent`; the same on every mount and node. */
uint64_t identity_within(uint64_t parent, struct slice name);
