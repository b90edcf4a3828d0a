/* A writer with no node: seals batches onto any tip, so that a test can give a log any shape. */
#pragma once

#include "src/log/batch.h"

struct forge {
    struct charter charter;
    struct buffer charter_wire;
    struct signer *signer;
    struct codec codec;
    uint64_t sealed;
};

/* Makes the log that the node with `node_seed` would write. Its id follows from the arguments. */
void forge_open(struct forge *forge, const struct secret *node_seed, const char *name,
                uint64_t replicas);
void forge_close(struct forge *forge);

/* The tip before the first batch, on the strand `strand`. */
struct tip forge_root(const struct forge *forge, uint64_t strand);

/* Starts a parcel that introduces the log. */
void forge_parcel(const struct forge *forge, struct buffer *parcel);

/* These seal the batch after `tip`, advance `tip`, and add the batch to `parcel` unless that is
 * NULL. Records go in the file "data". */

/* One record. */
void forge_record(struct forge *forge, struct tip *tip, struct slice body, struct buffer *parcel);
/* `count` short lines. */
void forge_lines(struct forge *forge, struct tip *tip, uint32_t count, struct buffer *parcel);
/* The end of the log. */
void forge_destruction(struct forge *forge, struct tip *tip, struct buffer *parcel);
