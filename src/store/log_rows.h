/* What the files behind log_table.h share. */
#pragma once

#include "src/store/log_table.h"
#include "src/store/sql.h"

enum {
    PLACE_HEIGHT_BITS = 36,
    PLACE_LANE_BITS = 10
};

/* Slot, lane and height in one row id, so that a batch costs one tree and no index. */
static inline uint64_t place_key(uint32_t slot, uint32_t lane, uint64_t height)
{
    return (((uint64_t)slot << PLACE_LANE_BITS) + lane) << PLACE_HEIGHT_BITS | height;
}

static inline struct place place_of_key(uint64_t key)
{
    return (struct place){
        .lane = (uint32_t)(key >> PLACE_HEIGHT_BITS) % LANES_MAX,
        .height = key % (UINT64_C(1) << PLACE_HEIGHT_BITS),
    };
}

/* Starts a query whose first two parameters are the first and last key of the log. */
struct query log_query_all(const struct log_rows *rows, const char *text);

/* The run that has `place`; its `first` is 0 if none does. */
int log_runs_at(const struct log_rows *rows, struct place place, struct run *out,
                struct error *err);
int log_runs_lanes(const struct log_rows *rows, uint32_t *lanes, struct error *err);
/* Stores `run`, joined to the neighbours that it continues. */
int log_runs_add(const struct log_rows *rows, struct run run, struct run_changes *changes,
                 struct error *err);
/* Replaces `run` with `lower` and `upper`, each unless it is NULL. */
int log_runs_split(const struct log_rows *rows, const struct run *run, const struct run *lower,
                   const struct run *upper, struct run_changes *changes, struct error *err);

int log_files_add(const struct log_rows *rows, struct place place, const struct batch *batch,
                  struct error *err);
/* With `keep_newest`, a file's last row stays, and goes once a later one is removed like this. */
int log_files_remove(const struct log_rows *rows, struct place place, const struct batch *batch,
                     bool keep_newest, struct error *err);
/* For batches that cannot be read. Scans all the log's rows. */
int log_files_remove_range(const struct log_rows *rows, const struct stretch *stretch,
                           struct error *err);
