/* A history: one path through a log's graph, from what retention has left to one batch. */
#pragma once

#include "src/log/marks.h"
#include "src/log/view.h"

/* The part of one run that lies on the history. */
struct segment {
    const struct run *run;
    uint64_t last;
    struct totals after;
    struct cut floor; /* Where it would start if nothing were missing before it. */
};

/* Heights that are missing before a segment. */
struct gap {
    struct height_range heights;
    struct totals before;
    struct totals after;
};

struct history {
    struct segment *segments; /* Oldest first. */
    size_t count;
    struct tip tip;
    struct cut floor; /* Where it starts: 1, or above what retention has removed. */
    size_t gap_count;
    struct totals missing; /* In all the gaps. */
    struct totals trimmed; /* Between segments: an archive keeps what lies below. */
    bool outlined;         /* Some segment is only an outline. */
};

void history_free(struct history *history);

/* Links the graph and chooses main, if anything has changed. */
int log_arrange(struct log *log, struct error *err);

/* The view's history, valid until the log changes or another view's is asked for. */
int log_history(const struct view *view, const struct history **out, struct error *err);

/* For commit.c: the run of `vertex` has grown at its end, or with NULL, anything has changed. */
void log_rearrange(struct log *log, const struct vertex *grown);

/* The log's spans of whole batches. */
const struct spans *log_spans(struct log *log);

/* The first segment that reaches `height`, or `count`. */
size_t history_reaching(const struct history *history, uint64_t height);
/* The segment with `height`, or NULL. */
const struct segment *history_at(const struct history *history, uint64_t height);
struct place_filter history_filter(const struct history *history);
/* The totals of what retention has removed below the first segment, and of all that it has. */
struct totals history_start(const struct history *history);
struct totals history_removed(const struct history *history);
struct point history_end(const struct history *history);
/* The gap before the segment at `index`; false if there is none. */
bool history_gap(const struct history *history, size_t index, struct gap *out);
/* The highest height that it shares with the history that ends in `tip`. */
uint64_t history_shared(const struct history *history, const struct tip *tip);

enum measure {
    MEASURE_RECORDS,
    MEASURE_BYTES,
    MEASURE_TIME,
};

/* The first segment whose records or bytes go beyond `value`, or `count`. */
size_t history_segment_beyond(const struct history *history, enum measure measure, uint64_t value);

/* The first batch known whose records, bytes or time go beyond `value`. ENOENT if none does. */
int history_search(struct log *log, const struct history *history, enum measure measure,
                   uint64_t value, uint64_t *height, struct need *need, struct error *err);

/* What came before one of its batches. */
int history_before(struct log *log, const struct history *history, uint64_t height,
                   struct totals *out, struct need *need, struct error *err);

/* The tip of one batch of a run. */
int log_tip_at(struct log *log, const struct run *run, uint64_t height, struct tip *out,
               struct need *need, struct error *err);
bool log_tag_at(void *log, const struct run *run, uint64_t height, uint64_t *tag);
