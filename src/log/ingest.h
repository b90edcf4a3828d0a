/* Parcels: how batches travel between nodes, and the one door by which they enter a store.
 *
 * A parcel is a log's id, its charter and the stub of its newest control (either may be empty), and
 * any number of batches. Whoever brings it, every byte is verified before anything is stored. */
#pragma once

#include "src/log/batch.h"
#include "src/log/log.h"

enum {
    PARCEL_BATCHES_MAX = 16384
};

struct parcel {
    struct hash log;
    struct slice charter;
    struct slice control;
    struct reader batches; /* Each is a sized slice. */
};

/* Starts a parcel; then add each batch with buffer_put_sized. */
void parcel_put(struct buffer *out, const struct hash *log, struct slice charter,
                struct slice control);
/* The same for a log held here, with its charter and control if `introduce`. */
void parcel_start(struct buffer *out, const struct log *log, bool introduce);
/* Reads the front of a parcel. */
bool parcel_parse(struct parcel *parcel, struct slice wire);

enum ingest_source {
    INGEST_PUSH,
    INGEST_REPAIR, /* Gossip, salvage or an import. */
    INGEST_STUBS,  /* Asked for by this node, so stubs are taken too. */
};

/* Verifies the parcel, which need last only for the call, and completes once it is on disk. Batches
 * that retention has removed are passed over. If any part is bad nothing is stored: EBADMSG,
 * EKEYREJECTED or EPROTONOSUPPORT. An unknown log without its charter is ENOENT. */
void log_ingest(struct node *node, struct slice parcel, enum ingest_source source,
                struct completion completion);
