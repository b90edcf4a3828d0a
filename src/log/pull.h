/* Pulling part of one log from its holders, one after another, for a reader or a writer that waits.
 */
#pragma once

#include "src/log/internal.h"

enum pull_kind {
    PULL_NEWS, /* Whatever this node has not heard of. */
    PULL_GAP,  /* What it lacks of `heights`. */
    PULL_BODY, /* The body of one batch and of a few after it, for the cache alone. */
};

struct pull {
    enum pull_kind kind;
    size_t wanted; /* For news: how many holders with a full copy to hear from. */
    struct height_range heights;
    struct point body;

    /* Set before the completion. */
    size_t answers;     /* From holders. */
    size_t full_copies; /* Answers from nodes that have caught up on the log. */
    bool satisfied;     /* It got what it came for. */
    bool all_answered;  /* So did every holder that is not known to be down. */
};

void log_pull_open(struct logs *logs);

/* `pull` lasts until the completion. Silent peers are no error; a store that cannot write is. */
void log_pull(struct log *log, struct pull *pull, struct completion completion);
