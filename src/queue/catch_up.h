/* Catching up: a node asks a peer for the lanes that they share, and pulls each that differs, a
 * page at a time. It only ever pulls; to bring a peer up to date it asks the peer to do the same.
 *
 * It is started by whatever may have cost an update: a start, a failed call, a peer's return,
 * damage. Gossip compares the lanes too, and starts one for a difference that lasts. */
#pragma once

#include "src/queue/contact.h"

/* Serves the routes and registers the topic. */
void catch_up_open(struct queues *queues);

/* Each is done as soon as the peer is usable. */
void catch_up_both_ways(struct contact *contact);
void catch_up_with_owners(struct lane *lane);
void catch_up_start_due(struct queues *queues);

enum catch_up_goal {
    CATCH_UP_DOUBTS, /* No usable peer is doubted. */
    CATCH_UP_ALL,    /* None is due either. */
};

/* Completes, always without an error, when the goal is reached or after a while. */
void catch_up_await(struct queues *queues, enum catch_up_goal goal, struct completion completion);
/* Completes every such wait. */
void catch_up_stop(struct queues *queues);
