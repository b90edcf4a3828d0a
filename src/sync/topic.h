/* A topic: a set of items that two nodes bring into agreement, at a cost that follows the
 * difference. The registry, the catalogue of logs, their graphs, the keys and the lanes of queues
 * are each one.
 *
 * An item is a short description of something held, with a position spread evenly over 64 bits.
 * Two nodes compare fingerprints of ranges of positions, narrow those that differ, and list the
 * items there. A node that learns of an item it lacks says what it wants, and the other gives it.
 * Both sides run the same code on each message, and keep nothing from one message to the next. */
#pragma once

#include "src/cluster/cluster.h"

enum topic_id {
    TOPIC_REGISTRY = 1,
    TOPIC_CATALOGUE = 2,
    TOPIC_SPANS = 3,
    TOPIC_RECORD_SET = 4,
    TOPIC_KEYS = 5,
    TOPIC_MESSAGES = 6,
    TOPIC_ID_LIMIT,
};

enum {
    ITEM_SIZE_MAX = 4096
};

/* The positions whose first `bits` bits are those of `first`. `bits` is a multiple of 4. */
struct range {
    uint64_t first;
    uint8_t bits;
};

uint64_t range_last(struct range range);
bool range_has(struct range range, uint64_t position);

enum {
    RANGE_PARTS = 16
};

/* Which of the range's equal parts holds `position`. `bits` is at most 60. */
size_t range_part(struct range range, uint64_t position);
/* That part, as a range. */
struct range range_child(struct range range, size_t part);

struct summary {
    uint64_t count;
    uint64_t fingerprint; /* The sum, wrapping, of an evenly spread digest of each item. */
};

/* One message being handled, and the reply being built. */
struct exchange;

/* Every callback speaks only of what this node shares with the peer, and has on disk. Bytes from
 * the peer are hostile: on malformed ones, call exchange_fail with EBADMSG. */
struct topic {
    enum topic_id id;
    const char *name; /* For people: "logs". */
    void *context;

    /* Adds each item in `range` to the summary of its part. Runs at every heartbeat. */
    void (*summarize)(void *context, struct peer *peer, struct range range,
                      struct summary parts[RANGE_PARTS]);
    /* Calls exchange_item for each item in `range`. */
    void (*list)(void *context, struct exchange *exchange, struct range range);
    /* The peer has `item`, and this node's list had no equal one, though it may by now. May call
     * exchange_want. */
    void (*learn)(void *context, struct exchange *exchange, struct slice item);
    /* The peer wants something. Calls exchange_give, more than once if it likes. */
    void (*serve)(void *context, struct exchange *exchange, struct slice want);
    /* The peer gave `data`, which lasts for the call. Completes once it is on disk. */
    void (*accept)(void *context, struct peer *peer, struct slice data,
                   struct completion completion);
    /* Optional: the peer's fingerprint of the whole topic equals what `summarize` gives now. */
    void (*agreed)(void *context, struct peer *peer);

    /* Skip fingerprints: the initiator lists everything, every time, and each item that it lacks
     * goes straight to `serve` as a want. `summarize` is not called. For the baseline. */
    bool list_always;
};

struct peer *exchange_peer(const struct exchange *exchange);
void exchange_item(struct exchange *exchange, struct slice item);
/* `want` is at most 256 KiB. It may be put off, and `learn` is then called again later. */
void exchange_want(struct exchange *exchange, struct slice want);
/* `data` is at most 5 MiB, or what exchange_room gave plus one item of at most that. */
void exchange_give(struct exchange *exchange, struct slice data);
/* How many more bytes the reply should take. Getting 0 marks the reply as one page of more, so
 * ask only when there is more to give; the initiator then starts another exchange at once. */
size_t exchange_room(struct exchange *exchange);
/* Marks the reply as one page of more, whatever room is left. */
void exchange_more(struct exchange *exchange);
void exchange_fail(struct exchange *exchange, const struct error *err);
