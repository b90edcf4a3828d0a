/* Restoring the number of owners. The node that delivers a lane moves its messages to a new one
 * when an owner leaves, is removed or stays terminated for replace-after, or `failures` has risen.
 * The old copies are finished only once the new ones are on every new owner's disk. */
#pragma once

#include "src/queue/lane.h"

/* Starts moving some messages, if the lane needs it and no move is under way. */
void rehome_consider(struct lane *lane);

/* On a node that is leaving: the messages that it holds, and the lanes of which another owner has
 * yet to learn what was acknowledged. Once this node is gone, nobody could tell that owner. */
uint64_t rehome_left_to_hand_over(struct queues *queues);
/* The name of such an owner, or NULL. */
const char *rehome_awaited_owner(struct queue *queue);
/* Asks each of them to catch up. */
void rehome_chase_owners(struct queues *queues);
