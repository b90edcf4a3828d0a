/* A log's checkpoints, and the branches and holes that have been closed. */
#pragma once

#include "src/log/graph.h"
#include "src/store/log_table.h"
#include "src/util/map.h"

struct mark {
    char *name;
    uint64_t sequence;
    uint64_t tag;
    struct point point;
    uint64_t records;
    int64_t time_ns;
};

/* How far a strand is closed, and how far its records were merged. */
struct closing {
    uint64_t closed;
    uint64_t merged;
};

struct height_range {
    uint64_t first;
    uint64_t last;
};

struct height_ranges {
    struct height_range *ranges; /* In order, and apart. */
    size_t count;
};

/* Zeroed is empty. */
struct marks {
    struct mark *checkpoints; /* Oldest first. */
    size_t checkpoint_count;
    struct map by_name; /* To the newest of that name. */
    struct map closings;
    struct height_ranges closed_holes;
    struct height_ranges passed_holes; /* With the closed ones. */
};

/* Replaces `marks` with what the store has. */
int marks_load(struct marks *marks, const struct log_rows *rows, struct error *err);
void marks_free(struct marks *marks);

struct closing marks_closing(const struct marks *marks, uint64_t strand);
bool marks_close_hole(const struct marks *marks, struct height_range hole);
/* The hole that had these heights when the writer appended past it, or NULL. */
const struct height_range *marks_passed_hole(const struct marks *marks,
                                             struct height_range heights);
/* The newest with that name, or NULL. */
const struct mark *marks_find(const struct marks *marks, const char *name);
