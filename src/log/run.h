/* A run: consecutive batches of one strand that a node keeps alike. Runs are all that it holds in
 * memory of a log's graph, so their number follows forks, holes and restarts, never records. */
#pragma once

#include "src/log/batch.h"

/* Batches of equal height lie in different lanes. A lane is local to one store. */
enum {
    LANES_MAX = 1024
};

enum keeping {
    KEEPING_OUTLINE, /* Only that they exist, and the newest state of each file. */
    KEEPING_STUBS,
    KEEPING_WHOLE,
};

struct run {
    uint32_t lane;
    enum keeping keeping;
    uint64_t first;
    uint64_t previous_tag; /* Of the batch before the first. */
    struct totals before;
    struct tip tip; /* Of the last. */
};

/* Where one batch is stored. */
struct place {
    uint32_t lane;
    uint64_t height;
};

/* What a write did to a log's runs, in order. */
struct run_changes {
    struct run_change {
        bool removed;
        struct run run; /* Replaces the run with the same lane and first height. */
    } * changes;
    size_t count;
};
