/* Pushing a writer's batches to the replicas, or to their stand-ins, as soon as they exist.
 *
 * Each log has a feed for each peer: a cursor, not a queue, so a stalled peer costs no memory. The
 * feeds of one peer share its requests. What a feed skips while its peer is down is left to gossip.
 */
#pragma once

#include "src/cluster/net.h"
#include "src/log/internal.h"

struct writer;

void push_open(struct logs *logs);
void push_close(struct logs *logs);

/* Sends what is new. */
void push_kick(struct writer *writer);
/* The writer has moved to another history: the feeds start again from there. */
void push_restart(struct writer *writer);
void push_forget(struct writer *writer);
/* Makes every feed cover the heights from `first` on, with no rest before the next push. */
void push_from(struct writer *writer, uint64_t first);

/* How many peers take the log's batches now. */
size_t push_targets(struct writer *writer);
/* The height up to which `count` peers have confirmed every batch from `first` on. */
uint64_t push_reach(const struct writer *writer, uint64_t first, size_t count);

/* Sends one parcel outside the feeds; the completion tells whether the peer stored it. */
void push_parcel(struct node *node, struct peer *peer, struct slice parcel,
                 struct completion completion);
/* Tells the members in reach of the log's charter and control, ahead of gossip. */
void push_announce(struct log *log);

/* Long enough for `size` bytes on a very slow link. */
uint64_t push_timeout_ms(const struct node *node, size_t size);

/* receive.c: the other end. A push is a list of sized parcels; its answer has a sized sentence for
 * each, which is empty if the parcel is on disk. */
extern const char push_route[];
enum {
    PUSH_PARCELS_MAX = 1024
};
void push_receive(void *logs, struct request *request);
