/* A key as a file: what this mount last learnt of it, and its operations, which take turns.
 *
 * Every lookup asks the cluster, and the kernel looks a name up for each use of it. So stat and a
 * truncating open go by the last lookup, and cost no second read. */
#pragma once

#include "fuse/listing.h"
#include "src/kv/kv.h"

/* The state of a store's own inode. */
struct folder {
    uint64_t tickets;     /* Order what is learnt about its keys. */
    size_t late_commits;  /* Puts of files whose close has already returned. */
    struct list listings; /* Those that wait for them. */
};

struct key_file {
    struct inode *inode;
    struct inode *directory;
    struct kv_key key;
    bool unlinked;

    uint64_t ticket; /* When the read that found the following began. */
    int unknown;     /* Why it failed, or 0. */
    struct kv_context seen;
    size_t versions;
    struct kv_version shown; /* Without its value. */

    struct list drafts; /* Of the handles that may write. */
    struct list turns;  /* The first is running. */
    bool starting;
};

/* One operation on a key. */
struct key_turn {
    struct key_file *file;
    struct request *request; /* NULL once nobody waits for it. */
    void (*start)(struct key_turn *turn);
    void *subject;
    uint64_t argument;
    struct link link;
};

extern const struct inode_kind key_file_kind;

/* The key of every inode in a store starts with this; a key's name follows. */
struct kv_store *store_of_inode(const struct inode *inode);
void inode_key_put(struct buffer *out, struct kv_store *store, const char *name);
struct folder *folder_of(struct inode *directory);
/* Lets the listings go on if no late commit is left. */
void folder_resume(struct folder *folder);
/* Lists the keys with at least `versions` versions, as `type`. */
void list_keys(struct request *request, struct listing *listing, size_t versions, uint32_t type);

/* NULL unless the kernel knows it. */
struct key_file *key_file_find(struct inode *directory, const char *name);
/* The file of an inode that a reply has just made or found. */
struct key_file *key_file_adopt(struct inode *inode, struct inode *directory,
                                const struct kv_key *key);
/* Takes in a get that began at `ticket`, unless something newer is known. */
void key_file_learn(struct key_file *file, uint64_t ticket, const struct error *err,
                    const struct kv_record *record);
void key_file_learn_put(struct key_file *file, const struct kv_receipt *receipt, size_t size);
/* Its name is gone: its handles go on working, and store nothing. */
void key_file_unlink(struct key_file *file);
struct attributes key_file_attributes(const struct key_file *file);

/* Runs a copy of `turn` once the file's earlier ones have ended. */
void key_turn_take(struct key_turn turn);
void key_turn_end(struct key_turn *turn);

void context_copy(struct kv_context *to, const struct kv_context *from);

/* draft.c: open files. */

void key_create(struct request *request, const struct kv_key *key, const struct entry *entry,
                int flags);
void key_open(struct request *request, int flags);
/* Opens a value that only key_read and key_release will be used on. */
void key_open_value(struct request *request, struct slice value);
void key_read(struct request *request, uint64_t offset, size_t size);
void key_write(struct request *request, uint64_t offset, struct slice data, int flags);
void key_truncate(struct request *request, uint64_t size);
void key_flush(struct request *request);
void key_fsync(struct request *request);
void key_release(struct handle *handle);
/* The size that stat shows, given that of the stored value. */
uint64_t drafts_size(const struct key_file *file, uint64_t stored);
/* After a rename: the drafts replace what the file is now known to hold. */
void drafts_rebase(struct key_file *file);

/* rename.c */
void key_rename(struct request *request, const char *name, struct place target,
                const char *new_name, bool may_replace);

/* conflicts.c */
void conflicts_lookup(struct request *request);
