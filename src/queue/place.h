/* Placing messages on their owners. The puts of one turn of the loop go together, to one lane. If
 * an owner fails, their numbers there are finished and they go to another lane, under the same ids.
 */
#pragma once

#include "src/queue/lane.h"

/* Places copies of messages that exist, with their ids and marks. `messages` and their bodies must
 * last until the completion. */
void place_copies(struct queue *queue, struct message *messages, size_t count, size_t failures,
                  struct completion completion);

/* Looks for other owners for whatever waits for a peer that is no longer usable. */
void place_review(struct queues *queues);
/* Starts the puts that wait for a timer; on a node that is closing, that fails them. */
void place_hurry(struct queues *queues);
