/* Pulling one lane from another owner. Each request says what this node has in a window of
 * numbers, and is answered with an update that holds what it lacks there. */
#pragma once

#include "src/queue/lane.h"

/* Serves the route. */
void pull_open(struct queues *queues);

/* Completes once all that `peer` knew of the lane is on this node's disk. If that is full, it
 * leaves the messages out, so that the node can still deliver what it has. */
void pull_lane(struct lane *lane, struct peer *peer, struct completion completion);
