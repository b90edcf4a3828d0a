/* Choosing the owners of new messages: this node, then peers at random or, with min-rtt, the
 * nearest beyond that distance. */
#pragma once

#include "src/queue/lane.h"

/* How many other members there are that do not leave. */
size_t choose_staying_peers(const struct node *node);
/* The queue's `failures`, with "auto" worked out. */
size_t choose_failures(const struct queue *queue);
/* Whether `peer` may be given new messages. */
bool choose_eligible(const struct peer *peer);
/* Fails with EHOSTUNREACH unless that many peers may. */
int choose_check(const struct queue *queue, size_t failures, struct error *err);
/* Whether that many may, none of whom has lately failed or been slow. */
bool choose_has_fresh(const struct queue *queue, size_t failures);

/* A lane of this process's making with `failures` + 1 owners and room for `count` messages. */
int choose_lane(struct lane **out, struct queue *queue, size_t failures, size_t count,
                struct error *err);
