/* Requests about keys between nodes, this one included. See docs/protocol/kv.md. */
#pragma once

#include "src/kv/replica.h"

/* Sent: never renumber. */
enum kv_operation {
    OPERATION_READ = 1,
    OPERATION_RETURN_LOAN = 2,
    OPERATION_MERGE = 3,
    OPERATION_MERGE_GRAVE = 4,
    OPERATION_PURGE = 5,
    OPERATION_RETIRE = 6,
    OPERATION_LIST = 7,
    OPERATION_CENSUS = 8,
    OPERATION_FOUND = 9,
};

/* The first byte of the answer to a read or a merge. */
enum {
    ANSWER_HOLDER = 1,  /* By its own view of the ring. */
    ANSWER_SETTLED = 2, /* And it has the partition in full. */
    ANSWER_DAMAGED = 4,
    ANSWER_SAME = 8,    /* Its record is the one that the reader has. */
    ANSWER_UNSEEN = 16, /* It has a version that the merged record knew nothing of. */
};

enum {
    LIST_ROWS_MAX = 2048
};

/* The values in one parcel: one of the largest, and some beside it. */
#define PARCEL_VALUES_MAX (KV_VALUE_SIZE_MAX + 256 * KIB)

void serve_open(struct kv *kv);

struct read_answer {
    uint8_t standing;
    struct dot loan;
    struct copy copy;
};

/* What this node answers to a read. On success the caller frees the record. */
int serve_read_here(const struct kv_key *key, struct kv_choice values, size_t lend,
                    struct read_answer *answer, struct error *err);

/* Sends a copy of `body`. Fails as courier_send does, and then never calls `answered`, which may be
 * NULL. */
int kv_call(struct kv *kv, enum kv_route route, struct peer *peer, struct slice body,
            net_answered *answered, void *context, struct error *err);
/* The same for a request that nobody is expected to wait for. */
int kv_call_unhurried(struct kv *kv, enum kv_route route, struct peer *peer, struct slice body,
                      net_answered *answered, void *context, struct error *err);
/* The same for a caller that cares only whether it worked. */
void kv_call_for(struct kv *kv, enum kv_route route, struct peer *peer, struct slice body,
                 struct completion completion);

/* Appends a request that carries a record with its chosen values. */
void kv_change_encode(enum kv_operation operation, const struct kv_key *key,
                      const struct kv_record *record, struct kv_choice values,
                      struct dots *included, struct buffer *out);
/* Tells the lender that `dot` will not be used. */
void kv_return_loan(const struct kv_key *key, struct peer *lender, struct dot dot);

/* How long to wait for `peers` before trying others as well. */
uint64_t kv_patience_ms(const struct peer_set *peers);
