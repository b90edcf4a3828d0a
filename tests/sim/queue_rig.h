/* One queue in a simulation, as its producers and consumers see it. */
#pragma once

#include "src/node/directory.h"
#include "src/queue/queue.h"
#include "tests/sim/cluster_checks.h"

#define QUEUE_NAME "sms.queue"

/* Starts `nodes` nodes and makes the queue with settings such as "failures=2 lease=1s". */
void rig_open(struct sim *sim, size_t nodes, const char *settings);
void rig_set(struct sim_node *node, const char *settings);
struct queue *queue_on(const struct sim_node *node);

/* Returns the put's code. */
int try_put(struct sim_node *node, const char *body, struct message_id *id);
struct message_id put(struct sim_node *node, const char *body);
/* Puts the lines "0" to "`count` - 1", in several parts. */
void put_numbers(struct sim_node *node, size_t count);

/* 0 on a node that is down. */
size_t shown_on(const struct sim_node *node, enum shelf shelf);
size_t ready_anywhere(const struct sim *sim);
bool has_body(struct sim_node *node, enum shelf shelf, struct message_id id, const char *body);
/* A line of the status file. */
uint64_t status_of(const struct sim_node *node, const char *key);
/* How many messages it has on disk, its own to deliver or not. */
uint64_t held_by(const struct sim_node *node);
bool queue_warns_of(const struct sim_node *node, const char *words);
/* The owner at `rank`, as `node` knows the message. */
struct sim_node *owner_of(struct sim_node *node, struct message_id id, size_t rank);

void move(struct sim_node *node, struct message_id id, enum shelf from, enum shelf to);
void acknowledge(struct sim_node *node, struct message_id id);
/* Acknowledges one in every `stride` of the ready messages, and returns how many. */
size_t consume(struct sim_node *node, size_t stride);

/* Stops as the daemon does: commits, says goodbye, closes. */
void stop_with_goodbye(struct sim_node *node, uint64_t back_in_ms);
/* Whether all running nodes agree on all that they share; `replfs sync` on each. */
bool all_synced(struct sim *sim);
