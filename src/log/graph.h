/* The graph of a log: its runs, and which follows which, also across holes. */
#pragma once

#include "src/log/run.h"

struct vertex {
    struct run run;

    /* The rest is set by graph_link. */
    struct vertex *parent;  /* With the nearest known ancestor; NULL if that is the charter. */
    uint64_t parent_height; /* Below `first` - 1 where a hole lies between. */
    bool followed;          /* The very next batch after its last is known. */
    bool extended;          /* Some later batch descends from its last. */
    uint64_t scratch;       /* For one walk at a time. */
};

/* A batch as every node knows it. The lane only helps where one strand has two at one height. */
struct point {
    uint64_t strand;
    uint64_t height;
    uint32_t lane;
};

/* Gives the hash tag of a batch inside a run; false if it cannot tell. */
struct tag_source {
    bool (*tag_at)(void *context, const struct run *run, uint64_t height, uint64_t *tag);
    void *context;
};

/* Zeroed is empty. Pointers to vertices last until the next change that is not mere growth. */
struct graph {
    struct vertex *vertices; /* By lane and height. */
    size_t count;
    bool linked;
    struct vertex **by_strand; /* By strand and height. */
    struct vertex **by_height; /* So parents come first. */
};

void graph_free(struct graph *graph);

/* Returns the vertex if all that happened is that a branch grew at its end, else NULL. */
struct vertex *graph_apply(struct graph *graph, const struct run_change *change);

/* Finds every vertex's parent. The functions below need it. */
void graph_link(struct graph *graph, struct tag_source tags);

static inline uint64_t vertex_strand(const struct vertex *vertex)
{
    return tip_strand(&vertex->run.tip);
}

/* The vertex that has the place, or NULL. Works unlinked. */
struct vertex *graph_at(const struct graph *graph, struct place place);
struct vertex *graph_find(const struct graph *graph, struct point point);

/* Orders the ends of histories: more records, then more batches, then the greater hash. */
int tip_compare(const struct tip *a, const struct tip *b);

/* The end of the longest history through `height` of `through`, or of all if that is NULL. */
struct vertex *graph_longest(const struct graph *graph, const struct vertex *through,
                             uint64_t height);

/* A sink of one strand, and the source that it leads back to. Two nodes with the same batches have
 * the same spans, however they got them. */
struct span {
    uint64_t strand;
    uint64_t first;
    uint64_t last;
    uint64_t tag; /* Of the last. */
    const struct vertex *top;
};

struct spans {
    struct span *spans; /* By strand and first height. */
    size_t count;
};

/* Replaces `out` with the spans of the runs that are kept at least as well as `keeping`. */
void graph_spans(const struct graph *graph, enum keeping keeping, struct spans *out);
/* The run with one of the span's heights. */
const struct run *span_run(const struct span *span, uint64_t height);
