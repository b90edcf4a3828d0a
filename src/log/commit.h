/* The one way in which a log changes on disk: through the store's group commit, and then in memory.
 */
#pragma once

#include "src/log/internal.h"

/* Batches that have been verified, or sealed here. All of it lasts until the completion. */
struct delivery {
    const struct batch *batches;
    size_t count;
    const struct batch *control; /* A stub for the catalogue alone; may be NULL. */
    bool sealed_here;

    /* Set before the completion. */
    size_t stored;
    struct place last;
};

/* Stores the batches, and the charter if need be. Observers hear of it after the completion.
 * Fails with EMLINK if one would have given the log too many heads; the others are stored. */
void log_store(struct log *log, struct delivery *delivery, struct completion completion);

/* Deletes the start of the stretch, as much as suits one transaction, and moves its `first` past
 * it. */
void log_drop(struct log *log, struct stretch *stretch, struct completion completion);

/* Adds the stretch's files to the index; with NULL, notes that the index is complete. */
void log_store_index(struct log *log, const struct stretch *stretch, struct completion completion);

/* Completes after every write submitted so far. */
void log_barrier(struct log *log, struct completion completion);

/* Reads a batch of a run, as log_batches_read does. One that is damaged is dropped, so that gossip
 * brings it again. Fails with EAGAIN while the graph may be behind the disk, also for that reason.
 */
int log_read(struct log *log, const struct run *run, uint64_t height, bool with_body,
             struct buffer *wire, struct batch *out, struct error *err);
