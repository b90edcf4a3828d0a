/* Checking a log, backing it up and getting it back. These fit struct directory_type and struct
 * service. */
#pragma once

#include "src/log/internal.h"
#include "src/node/directory.h"
#include "src/store/log_recovery.h"

/* verify.c: rechecks every hash, link and signature, and every record where the key is held.
 * "checked" counts records and "repaired" batches. A damaged batch is dropped; then the replicas
 * are asked, and what is still missing is named. */
void log_verify_step(struct node *node, const char *name, bool repair, struct buffer *cursor,
                     json_t *result, struct completion completion);

/* export.c: a page is a parcel with the charter. A node that lacks some of the log takes the pages
 * from a holder. */
void export_open(struct logs *logs);
void log_export_step(struct node *node, const char *name, struct buffer *cursor,
                     struct buffer *page, struct completion completion);
void log_import_page(struct node *node, struct slice page, struct completion completion);

/* salvage.c: passes every batch of the ruin through log_ingest, and notes what was lost. */
void logs_salvage(struct node *node, struct sql *ruin, struct completion completion);

/* loss.c */

/* Remembers that this node had the history up to `tip`. A hole shows by itself; the loss of the
 * newest batches shows only through this. */
void log_note_loss(struct log *log, const struct tip *tip, struct completion completion);
void log_keep_loss(struct log *log, const struct loss *loss, struct completion completion);
/* Whether records that followed `height` on the view's history were the newest, and are lost. */
int log_lost_after(const struct view *view, const struct history *history, uint64_t height,
                   bool *lost, struct error *err);
/* Appends a sentence for each range of records that is missing and that no checkpoint has closed.
 */
int log_list_missing(struct log *log, json_t *sentences, struct error *err);
/* Warns of each log whose newest records are lost. */
void logs_report_losses(struct node *node, struct report *report);

/* "record 7", "records 7 to 9", or the entries after `before` if there are none. */
struct label records_between(uint64_t before, uint64_t after);
/* The first run, in order of lane and height, that has `place` or lies beyond it, with `place`
 * moved into it; NULL if none. Runs kept less well than `keeping` are passed over. */
const struct run *log_next_run(const struct log *log, enum keeping keeping, struct place *place);
