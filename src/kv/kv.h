/* Key-value stores: gets, puts and listings over the whole cluster, from any node.
 * docs/kv.md has the promises, and state.h a map of the parts.
 *
 * Arguments need last only for the call. A callback comes exactly once, within about ack-timeout
 * unless it says otherwise, and perhaps before the function returns. */
#pragma once

#include "src/kv/record.h"
#include "src/node/node.h"

/* The one name that is no key. */
#define KV_CONFLICTS_NAME ".conflicts"

enum {
    KV_WAIT_MAX_MS = 60000
};

/* Lives as long as the node does. Once destroyed, everything on it fails with ENOENT. */
struct kv_store;

extern const struct service kv_service;

/* NULL unless there is one of this name, with its ending. */
struct kv_store *kv_find(const struct node *node, const char *name);
bool kv_destroyed(const struct kv_store *store);
/* Fails as a put would now, for what is known beforehand: EHOSTUNREACH, ENOSPC. */
int kv_check_writable(struct kv_store *store, const char *name, struct error *err);

/* An open file has a copy of its value. Changes what `*held` counts for it against the node's limit
 * to `size`, or fails with ENOBUFS. */
int kv_hold_memory(struct kv_store *store, size_t *held, size_t size, struct error *err);

/* Where a key is. Keys are ordered by position, then name. */
struct kv_key {
    struct kv_store *store;
    uint64_t position;
    size_t size;
    char name[NAME_SIZE_MAX + 1];
};

/* Fails with EINVAL or ENAMETOOLONG unless `name` can be a key. */
int kv_key_make(struct kv_key *key, struct kv_store *store, struct slice name, struct error *err);

struct kv_get_options {
    struct kv_choice values;    /* Zeroed asks for none. */
    struct dot only;            /* Unless zeroed, asks for this version's value instead. */
    uint64_t reads;             /* 0: the store's setting. */
    struct kv_mark min_version; /* Unless zeroed, waits for this put or delete. */
    uint64_t timeout_ms;        /* 0: ack-timeout. */
};

/* With no error and no version in `record`, there is no such key. With too few nodes in reach the
 * error is EHOSTUNREACH or ETIMEDOUT, and `record` has what the others said. The callee may take
 * the record's contents. */
typedef void kv_got(void *context, const struct error *err, struct kv_record *record);

void kv_get(const struct kv_key *key, const struct kv_get_options *options, kv_got *got,
            void *context);

struct kv_put_options {
    const struct slice *value;     /* NULL deletes. */
    const struct kv_context *seen; /* What it replaces. NULL: all that a get finds now. */
    uint64_t acks;                 /* 0: the store's setting. */
};

struct kv_receipt {
    struct kv_mark mark;
    struct kv_context seen; /* For this writer's next put. */
    size_t versions;        /* How many the key has now. */
    int64_t written_ns;
};

/* With no error it is fsynced on `acks` nodes. After ETIMEDOUT or EHOSTUNREACH it may still spread.
 * Deleting a key that is not there, with no `seen`, gives ENOENT. `receipt` lasts for the call, and
 * is NULL with an error. */
typedef void kv_stored(void *context, const struct error *err, const struct kv_receipt *receipt);

void kv_put(const struct kv_key *key, const struct kv_put_options *options, kv_stored *stored,
            void *context);

/* For a put that failed with no caller left to tell: shows it in the daemon's log and in status. */
void kv_report_lost_put(const struct kv_key *key, const struct error *err);

struct kv_listed {
    char *name;
    uint64_t position;
    size_t versions;
    uint64_t bytes; /* Of all its versions. */
};

/* A stretch of a store's keys, in their order. It may be empty and still not be the last. */
struct kv_page {
    struct kv_listed *keys;
    size_t count;
    char last[NAME_SIZE_MAX + 1]; /* What to go on after; empty at the end. */
};

/* The callee owns `page`, which is NULL with an error. */
typedef void kv_paged(void *context, const struct error *err, struct kv_page *page);

/* The keys that follow `after`, which need not exist, or "" for the first. */
void kv_list(struct kv_store *store, const char *after, kv_paged *paged, void *context);
void kv_page_free(struct kv_page *page);

/* Marks and contexts as text for clients. A context is good for its own key alone. Parsers fail
 * with EINVAL. */
struct label kv_mark_format(struct kv_mark mark);
int kv_mark_parse(const char *text, struct kv_mark *out, struct error *err);
void kv_context_format(const struct kv_key *key, const struct kv_context *seen, struct buffer *out);
/* On success the caller frees the clock. */
int kv_context_parse(const struct kv_key *key, const char *text, struct kv_context *out,
                     struct error *err);

/* Checks a page of an export, with no store. Sets `name` to the store's, and adds to `keys`.
 * Fails with EBADMSG or EPROTONOSUPPORT. */
int kv_export_check(struct slice page, char name[static NAME_SIZE_MAX + 1], uint64_t *keys,
                    struct error *err);
