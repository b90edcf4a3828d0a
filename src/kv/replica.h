/* This node's copies of keys: reading them, and every way in which they change. */
#pragma once

#include "src/kv/state.h"

enum {
    /* Larger values have rows of their own, so that a listing or a put need not read them. */
    INLINE_SIZE_MAX = 512
};

struct copy {
    struct kv_record record;
    bool found;
    enum kv_state state; /* KV_DAMAGED leaves the record empty. */
    uint64_t digest;
    bool damage_unknown; /* It, or a value, failed a check, and the row does not say so yet. */
};

/* Decodes a row with its chosen values; the smallest come in any case. Call it from the row's
 * visitor. The caller frees the record. */
int copy_from_row(struct copy *copy, struct sql *sql, const struct kv_row *row,
                  struct kv_choice values, struct error *err);

/* The same by key. Damage that it meets is noted on disk, so that peers will repair it. */
int replica_load(const struct kv_key *key, struct kv_choice values, struct copy *copy,
                 struct error *err);

enum change_kind {
    CHANGE_MERGE,
    CHANGE_MERGE_GRAVE, /* Unless it meets a tombstone or a version, the result is a grave. */
    CHANGE_PURGE,       /* Merges only into a row that is there. */
    CHANGE_RETIRE,      /* Every member has merged the record: bury it, or shorten the clock. */
    CHANGE_MEND,        /* Rechecks the row, and marks what is damaged. */
};

/* Takes the contents of `record`, which is NULL for CHANGE_MEND. Completes once it is on disk. */
void replica_change(const struct kv_key *key, enum change_kind kind, struct kv_record *record,
                    struct completion completion);
/* The same, and sets `unseen` to whether the key has a version that `record` knew nothing of. */
void replica_change_noting(const struct kv_key *key, enum change_kind kind,
                           struct kv_record *record, bool *unseen, struct completion completion);
/* Deletes the row if it still has this digest and state. */
void replica_drop(const struct kv_key *key, uint64_t digest, enum kv_state state,
                  struct completion completion);

/* Reads a store's tallies. */
int replica_open(struct kv_store *store, struct error *err);
