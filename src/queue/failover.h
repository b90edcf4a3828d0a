/* Who delivers a lane's messages.
 *
 * The term names one owner. The next owner adopts the lane, by raising the term, when it sees that
 * one as terminated, and likewise all between them; the list is a circle, so an owner that has
 * returned can adopt in its turn. The highest term wins when a partition heals.
 *
 * Being named is not enough. A node that has started, or has lost sight of another owner, first
 * catches up with each owner that is not terminated. */
#pragma once

#include "src/queue/lane.h"

/* The term, as it is on this node's disk, names this node. */
bool lane_delivers(const struct lane *lane);
/* And there is no owner that it must hear from first: NULL from lane_awaited_owner. */
bool lane_current(struct lane *lane);
/* And it is not about to stop or to hand the lane over. */
bool lane_offered(struct lane *lane);
/* The name of an owner that this node must hear from before it delivers, or NULL. */
const char *lane_awaited_owner(struct lane *lane);
/* The rank of the next owner in reach that could take over for good; `own_rank` if there is none.
 */
size_t lane_successor(struct lane *lane);

void failover_hear_term(struct lane *lane, uint64_t term, struct peer *from);

/* Starts the heartbeat, unless it runs. */
void failover_start(struct queues *queues);
/* Has every lane with messages looked at again, and catch-ups that are due started. */
void failover_review_soon(struct queues *queues);
/* Forgets all that it had learned from peers. */
void failover_doubt_all(struct queues *queues);
/* The cluster observer's callback. */
void failover_peer_changed(struct cluster_observer *observer, struct peer *peer);
