/* Queues: store-and-forward directories whose messages survive the loss of their machine.
 *
 * A message lies on `failures` + 1 owners, and one of them delivers it: that node alone shows it,
 * until a consumer there acknowledges it. */
#pragma once

#include "src/cluster/policy.h"
#include "src/node/node.h"
#include "src/queue/message.h"

enum {
    QUEUE_LINES_MAX = 32768,   /* Messages in one put. */
    QUEUE_CLAIMS_MAX = 100000, /* In one queue on one node. */
};

/* Lives as long as the node does. Once it is destroyed, it is empty and puts fail with ENOENT. */
struct queue;

extern const struct service queues_service;

/* NULL, with ENOENT, if there is none. */
struct queue *queue_find(struct node *node, const char *name, struct error *err);
struct node *queue_node(const struct queue *queue);
const char *queue_name(const struct queue *queue);
const struct policy *queue_policy(const struct queue *queue);
bool queue_destroyed(const struct queue *queue);

/* Open files keep their messages in memory, and all queues share one allowance for that. Taking
 * fails with ENOBUFS. */
int queue_take_memory(struct queue *queue, size_t size, struct error *err);
void queue_return_memory(struct queue *queue, size_t size);

/* Producing. */

enum put_mode {
    PUT_WHOLE, /* One message. */
    PUT_LINES, /* One for each line, with its line end; also for an unfinished last line. */
    PUT_DRAFT, /* One that stays hidden until queue_publish, or until this process ends. */
};

/* The ids of a put are consecutive. */
struct queue_receipt {
    struct message_id first;
    uint64_t count;
};

/* Whether a put can succeed now. Fails with EHOSTUNREACH with too few active peers, ENOSPC if the
 * queue or the disk is full, EAGAIN if too much is on its way, EROFS on a node that is leaving. */
int queue_admit(struct queue *queue, struct error *err);

/* Copies `body`, and completes once every owner has fsynced it. `receipt` may be NULL. Fails as
 * queue_admit does, or with EMSGSIZE or ETIMEDOUT, and then withdraws what it had stored. */
void queue_put(struct queue *queue, struct slice body, enum put_mode mode,
               struct queue_receipt *receipt, struct completion completion);
/* Whether puts wait for earlier ones already, so that a producer in bulk should hold back. */
bool queue_congested(const struct queue *queue);
/* Shows a draft. To withdraw one, acknowledge it. */
void queue_publish(struct queue *queue, struct message_id id);

/* Consuming. What is not on the shelf that a function names fails with ENOENT. */

enum shelf {
    SHELF_READY,
    SHELF_CLAIMED,
    SHELF_DEAD, /* Also holds damaged messages, until a good copy comes. */
};

struct queue_item {
    struct message_id id;
    uint64_t position; /* For queue_list: rises along a shelf, from 1 to 2^62. */
    int64_t time_ns;
    uint64_t failed_attempts;
    struct slice body; /* `data` is NULL where only the size was asked for. */
};

/* The item lasts for the call, which must not call into the queue. False declines it and ends the
 * walk. */
typedef bool queue_visit(void *context, const struct queue_item *item);

/* A node that starts or finds a peer again shows nothing until it has learned what that peer did
 * meanwhile. This completes when that is over, or after a moment; most often at once. */
void queue_await(struct queue *queue, struct completion completion);

/* Visits the items after position `after`, without bodies. */
int queue_list(struct queue *queue, enum shelf shelf, uint64_t after, queue_visit *visit,
               void *context, struct error *err);
/* Appends to `body` unless that is NULL. Fails with EIO if the body is damaged. */
int queue_get(struct queue *queue, enum shelf shelf, struct message_id id, struct queue_item *out,
              struct buffer *body, struct error *err);

/* Claims each ready message that `visit` accepts, for `lease_ms`. A claim that ends without an
 * acknowledgement counts as a failed attempt. Fails with EAGAIN at QUEUE_CLAIMS_MAX. */
int queue_claim(struct queue *queue, uint64_t lease_ms, queue_visit *visit, void *context,
                struct error *err);

#define QUEUE_ANY_ATTEMPT UINT64_MAX

/* Both act on a claim that was given with these `failed_attempts`, so that a consumer whose lease
 * has ended cannot disturb the next. */
int queue_renew(struct queue *queue, struct message_id id, uint64_t failed_attempts,
                uint64_t lease_ms, struct error *err);
/* Gives up: the message is ready again after `delay_ms`, or dead at once. */
int queue_release(struct queue *queue, struct message_id id, uint64_t failed_attempts,
                  uint64_t delay_ms, struct error *err);

/* Ready to claimed takes a lease; claimed to ready is a failed attempt; dead to ready clears the
 * attempts; anything may go to dead. Other moves fail with EPERM. */
void queue_move(struct queue *queue, struct message_id id, enum shelf from, enum shelf to,
                struct completion completion);

/* Deletes messages for good, on whatever shelf. Completes once that is on this node's disk and the
 * other owners in reach have had a moment to follow; the rest learn of it when they return.
 * Returns how many it found; `completion` may have been called by then. */
size_t queue_acknowledge(struct queue *queue, const struct message_id *ids, size_t count,
                         struct completion completion);

/* Called, never from inside a function of this header, when messages may have become ready, the
 * queue was destroyed, or the node is closing. It may remove itself, and no other. */
struct queue_watcher {
    void (*changed)(struct queue_watcher *watcher);
    struct link link;
};

void queue_watch(struct queue *queue, struct queue_watcher *watcher);
void queue_unwatch(struct queue *queue, struct queue_watcher *watcher);

/* The "key: value" lines of the status file. */
void queue_describe(struct queue *queue, struct buffer *out);
