/* The kinds of node in a log's directory, and what they share. */
#pragma once

#include "fuse/listing.h"
#include "src/log/view.h"
#include "src/util/map.h"

/* One directory that shows a view: the log's own, a branch's or a checkpoint's. */
struct scope {
    struct view view;
    uint64_t identity; /* Of that directory. It tells apart two that show the same view. */
    int64_t made_ns;   /* For a checkpoint. */
    uint64_t top;      /* 1 for the log's own, which alone can be written. */
};

/* The key of most inodes here; every other starts with a scope too. Files and records are items, so
 * an inode stands for all whose ids or numbers share their upper half. */
struct item_key {
    struct scope scope;
    uint64_t upper;
    uint64_t edition;
};

static inline const struct scope *scope_of(const struct request *request)
{
    return request->inode->key;
}

/* The id of a file or folder, or the number of a record. */
uint64_t place_id(struct place place);
uint64_t request_id(const struct request *request);

/* A name in a scope's directory that is not a file. */
struct fixture {
    const char *name;
    uint32_t type;
    bool top_only;
    void (*lookup)(struct request *request, const char *name);
};

/* NULL unless `name` is one, in this folder. */
const struct fixture *fixture_find(const struct scope *scope, uint64_t folder, const char *name);
/* Adds those that the listing has not given yet; false if the page is full. */
bool fixtures_list(const struct scope *scope, struct listing *listing);

/* A directory of `kind` that is always there, keyed by the request's scope. */
void reply_fixed_directory(struct request *request, const struct inode_kind *kind, uint32_t mode);
void reply_directory_attributes(struct request *request, uint32_t mode);
/* The `getattr` of one that can only be read. */
void view_directory_getattr(struct request *request);

/* These entries borrow `key`. */
struct entry log_top_entry(struct log *log, struct item_key *key);
struct entry scope_entry(const struct scope *scope, struct item_key *key);
struct attributes scope_attributes(const struct scope *scope);

/* folder.c and file.c: what is written under names. */

extern const struct inode_kind folder_kind, file_kind;

/* The `lookup` of each fixture. */

void records_lookup(struct request *request, const char *name);
void tail_lookup(struct request *request, const char *name);
void latest_lookup(struct request *request, const char *name);
void stream_lookup(struct request *request, const char *name);
void branches_lookup(struct request *request, const char *name);
void checkpoints_lookup(struct request *request, const char *name);
void holes_lookup(struct request *request, const char *name);
void status_lookup(struct request *request, const char *name);

/* The files in tail/. A follower starts at record `from`, or with 0 at the next. */

void last_records_lookup(struct request *request, uint64_t count);
void since_lookup(struct request *request, int64_t time_ns);
void follow_lookup(struct request *request, uint64_t from);
