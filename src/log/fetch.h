/* The waits behind `struct need`. Each need_* function returns 0 if there is nothing to wait for,
 * or EAGAIN with `need` filled. */
#pragma once

#include "src/log/internal.h"

/* Before a read: has this node heard enough from other replicas? */
int need_replicas(struct log *log, struct need *need);
/* Have they been asked during this call, for something that is known to exist? */
int need_news(struct need *need);
/* Have the other replicas been asked for these heights? */
int need_gap(struct log *log, struct height_range heights, struct need *need);
/* The same for every gap of the history that reaches `from` or beyond. */
int need_gaps(struct log *log, const struct history *history, uint64_t from, struct need *need);
/* Has what this node's writer accepted before the operation been committed? */
int need_commit(struct log *log, struct need *need);
/* Always waits: for the store's writes so far, or for a batch's body. */
int need_store(struct need *need);
int need_body(struct log *log, struct point point, struct need *need, struct error *err);

/* The stub of a batch of a run, valid until the next call. */
int log_read_stub(struct log *log, const struct run *run, uint64_t height, struct batch *out,
                  struct need *need, struct error *err);

/* The start of every read: the log exists, is fresh enough and, if `with_key`, can be decrypted. */
int view_enter(const struct view *view, bool with_key, const struct history **out,
               struct need *need, struct error *err);
