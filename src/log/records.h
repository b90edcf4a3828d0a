/* What view.c shares with the other readers of records. */
#pragma once

#include "src/log/cache.h"

/* Like view_enter, and waits for what the writer has accepted. */
int records_enter(const struct view *view, const struct history **out, struct need *need,
                  struct error *err);

struct view_summary history_summary(const struct history *history);

/* The batch with that record. ENOENT if it is not held, after asking for a hole. */
int history_open_record(struct log *log, const struct history *history, uint64_t number,
                        struct opened **out, struct need *need, struct error *err);

/* Finds a record on any branch, and gives a view whose history has it. */
int log_find_record(struct log *log, const struct address *address, struct view *view,
                    struct record *out, struct need *need, struct error *err);
