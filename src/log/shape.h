/* What branch.c shares with the rest of src/log. The log must be arranged. */
#pragma once

#include "src/log/branch.h"
#include "src/log/internal.h"

/* A branch other than main. */
struct side_branch {
    const struct vertex *head;
    const struct vertex *start; /* With its first own batch, at height `first`. */
    uint64_t first;
    bool closed;
};

/* Longest first. The caller frees the arrays. */
size_t log_side_branches(struct log *log, struct side_branch **out);
size_t history_holes(const struct log *log, const struct history *history, bool with_trimmed,
                     struct hole **out);
