/* Writing a record to its holders, and to a stand-in for each that is out of reach. */
#pragma once

#include "src/kv/state.h"

struct spreading {
    uint64_t acks;       /* As the setting. */
    struct peer *lender; /* Waited for briefly, so that its actor is free for the next put. */
    bool *unseen;        /* Unless NULL, set if a node has a version that the record lacks. */
    struct kv_mark mark; /* Unless zeroed, what this node's gets must reflect from then on. */
};

/* Fails with EHOSTUNREACH if fewer than `acks` nodes could take the key now. */
int spread_check(const struct kv_key *key, uint64_t acks, struct error *err);

/* Completes once `acks` nodes have it on disk, and goes on to the rest. */
void spread(const struct kv_key *key, const struct kv_record *record, struct spreading options,
            struct completion completion);

/* A node remembers its writes until every holder has confirmed them, so that it reads them back
 * whichever holders answer. Zeroed if there is none. */
struct kv_mark unconfirmed_find(const struct kv_key *key);
void unconfirmed_forget(const struct kv_key *key, struct kv_mark mark);
void unconfirmed_free(struct kv *kv);
