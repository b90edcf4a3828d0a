/* What the framework's own files share. Kinds of node include none of this, and nothing of libfuse.
 */
#pragma once

#include "fuse/listing.h"
#include "fuse/slots.h"
#include "src/util/map.h"

#include <fuse_lowlevel.h>

struct mount {
    struct node *node;
    struct fuse_session *session; /* NULL once closed. */
    struct fuse_buf received;
    uint64_t init_to_amend; /* The id of the INIT request, until it is answered: see device.c. */
    size_t turn_bytes;      /* Read and written in this turn of the loop. */
    uid_t uid;
    gid_t gid;
    char *store_path;
    int64_t mounted_ns;

    struct inode *root;
    struct slots inodes; /* The mount is freed with the last of them. */
    struct map inodes_by_key;
    struct slots handles;
    struct list calls; /* Those that the kernel still waits for. */

    uint64_t noted_ms; /* When an error was last written to the daemon's log. */
};

/* The whole of a request. */
struct call {
    struct request request;
    fuse_req_t kernel; /* NULL once the kernel is answered. */
    enum call_purpose {
        CALL_OTHER,
        CALL_ACCESS, /* These share an operation of the kind with another request. */
        CALL_OPEN,
        CALL_OPENDIR,
    } purpose;
    uid_t uid;
    pid_t pid;
    int access;        /* CALL_ACCESS: R_OK and the like. */
    char *xattr_name;  /* NULL to list them. */
    size_t room;       /* For either kind of xattr call. */
    uint64_t identity; /* For an entry that has none of its own. */
    struct descriptor *descriptor;
    void (*cancel)(struct request *request);
    struct link link;
};

/* The whole of a handle. */
struct descriptor {
    struct handle handle;
    uint32_t slot;
    uint32_t references; /* The kernel's, and one for each call. */
    pid_t killed;        /* A thread that was killed while it waited on this handle. */
    struct fuse_pollhandle *poll;
    struct listing *listing; /* For a directory. */
};

static inline struct call *call_of(struct request *request)
{
    return CONTAINER_OF(request, struct call, request);
}

/* mount.c */

void mount_free(struct mount *mount);

/* device.c: how libfuse reads and writes the descriptor. */

extern const struct fuse_custom_io device_io;

/* operations.c */

extern const struct fuse_lowlevel_ops operations;

/* inode.c */

/* Finds or makes the inode, and holds it. */
struct inode *inode_obtain(struct mount *mount, const struct entry *entry, uint64_t identity);
/* The kernel's name for a place, and back. The inode is NULL if the number is unknown. */
fuse_ino_t place_number(struct place place);
struct place place_of(const struct mount *mount, fuse_ino_t number);
/* The kernel was given an entry; it has forgotten `count` of them. */
void inode_remember(struct inode *inode);
void inode_forget(struct inode *inode, uint64_t count);
/* Drops the kernel's references, for a mount that is closing. */
void inodes_forget_all(struct mount *mount);

/* request.c */

/* NULL, with the kernel answered, if the inode or handle is unknown. `info` may be NULL. */
struct request *call_begin(fuse_req_t kernel, fuse_ino_t number, const struct fuse_file_info *info);
/* Returns what to answer, or NULL if that is done already. */
fuse_req_t call_take(struct request *request);
void call_end(struct request *request);
/* Answers the kernel without waiting for the kind. */
void call_abandon(struct call *call, int code);

/* reply.c */

/* Fills `out` for the kernel, and returns the inode, held. */
struct inode *entry_export(struct mount *mount, const struct entry *entry, uint64_t identity,
                           struct fuse_entry_param *out);

/* handle.c */

struct descriptor *descriptor_new(struct place place, int flags, void *state);
void descriptor_drop(struct descriptor *descriptor);
/* Drops the kernel's reference. */
void descriptor_close(struct descriptor *descriptor);
/* Answers a poll; takes `poll`, which may be NULL. */
unsigned descriptor_poll(struct descriptor *descriptor, struct fuse_pollhandle *poll);

/* listing.c */

struct listing *listing_new(void);
void listing_free(struct listing *listing);
void listing_read(struct request *request, size_t size, uint64_t offset, bool plus);
