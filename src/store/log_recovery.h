/* What logs keep against the loss of their database, and how they read it back from a ruin. */
#pragma once

#include "src/store/log_table.h"

/* Memos: a second copy of each charter, without which none of its batches could be checked, and how
 * far each log went, which its newest batches cannot tell once they are lost. */
void log_memo_charter(const struct log_rows *rows, struct slice charter);
void log_memo_tip(const struct log_rows *rows, const struct tip *tip);
void log_memo_destroyed(const struct log_rows *rows);

/* The end of a history that this node once had whole. Of the tip it keeps the height, the lineage
 * and the number of records. */
struct loss {
    struct tip tip;
    uint64_t checkpoint; /* The sequence of the newest at the time. A later one accepts the loss. */
};

int log_losses_add(const struct log_rows *rows, const struct loss *loss, struct error *err);
/* The caller frees `*losses`, also on failure. */
int log_losses_load(const struct log_rows *rows, struct loss **losses, size_t *count,
                    struct error *err);

/* These read a ruin. */

/* Finds the first log from `*slot` on, and replaces the contents of the buffers. ENOENT if none. */
int log_ruin_next(struct sql *ruin, uint32_t *slot, struct buffer *charter, struct buffer *control,
                  struct error *err);
/* Moves `place` on to the log's next batch that has its body. ENOENT if none. */
int log_ruin_next_batch(const struct log_rows *ruin, struct place *place, struct error *err);
/* The longest history that the log had. ENOENT if that is unknown. */
int log_ruin_tip(const struct log_rows *ruin, struct tip *tip, struct error *err);
