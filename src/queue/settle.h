/* Holds, which take a message off its shelf in this process alone, and settling: gathering the
 * acknowledgements and marks of one turn of the loop into one update for each lane. */
#pragma once

#include "src/queue/lane.h"
#include "src/util/wait_group.h"

enum hold_kind {
    HOLD_DRAFT,   /* Its producer may write on. */
    HOLD_CLAIM,   /* A consumer has it. */
    HOLD_CHANGING /* It is being settled, or moved to other owners. */
};

struct hold {
    enum hold_kind kind;
    struct lane *lane;
    uint64_t number;
    uint64_t mark;
    struct queue_item item; /* Without the body's bytes. */
    struct timer lease;
    struct link link; /* In the queue's claims. */
};

struct hold *hold_find(const struct queue *queue, struct message_id id);
/* The message has no hold yet. A claim still needs its lease started. */
struct hold *hold_new(struct lane *lane, const struct message *message, enum hold_kind kind);
/* Puts the message back on its shelf, if it still exists. */
void hold_release(struct hold *hold);
/* For closing. */
void holds_free(struct queue *queue);

/* Each takes the hold and a share of the group, and releases both once the change is committed. */
void settle_finish(struct wait_group *settlement, struct hold *hold);
void settle_mark(struct wait_group *settlement, struct hold *hold, uint64_t mark);
/* Finishes a further copy of a held message. */
void settle_finish_copy(struct wait_group *settlement, struct lane *lane, uint64_t number);

/* Commits what was gathered, now. Completes once nothing is being committed any more. */
void settle_flush(struct queues *queues, struct completion completion);
