/* A commit takes one update to this node's disk and, at the same time, to the lane's other owners.
 * An owner that misses it is asked to catch up when it is next in reach. */
#pragma once

#include "src/queue/lane.h"

struct commit;
struct delivery;

enum commit_need {
    /* Fails as soon as one owner does. */
    COMMIT_EVERY_OWNER,
    /* Only this node's disk can fail it. The others are waited for, but only for a moment. */
    COMMIT_THIS_NODE,
};

/* The queue is not destroyed. The commit can be used until its completion, which never comes from
 * inside this call. Copies `update`, which gets the lane's head. */
struct commit *commit_start(struct lane *lane, struct update *update, enum commit_need need,
                            struct completion completion);
/* Completes it now, with an error. What was sent may still arrive. */
void commit_give_up(struct commit *commit, const struct error *err);

bool commit_awaits(const struct commit *commit, size_t rank);
/* How long healthy owners should need at most. */
uint64_t commit_patience_ms(const struct commit *commit);

/* The courier's handler: stores another owner's update. */
void commit_receive(void *context, struct delivery *delivery);
