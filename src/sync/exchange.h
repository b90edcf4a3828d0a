/* One step of the protocol: a message in, the reply out. Both sides run it, and it remembers
 * nothing of earlier messages. */
#pragma once

#include "src/sync/engine.h"
#include "src/sync/frame.h"

/* What one step did for one topic. */
struct outcome {
    bool same;     /* The fingerprints are equal. */
    bool heard;    /* The peer's message spoke of the topic. */
    bool wanted;   /* This node sent wants. */
    bool asked;    /* The peer did. */
    bool received; /* The peer gave data. */
    bool gave;
    bool cut; /* This node left something out. */
    bool peer_cut;
    bool failed;             /* Here or there. */
    uint64_t control_digest; /* Of the frames in both directions, but for data. */
    uint64_t data_digest;
};

struct exchange {
    struct gossip *gossip;
    struct peer *peer;
    bool initiator;
    size_t page_size; /* Data is given until the reply is this large. */
    /* Called when the reply is complete, perhaps from inside exchange_run. May free the exchange.
     */
    void (*done)(struct exchange *exchange);

    struct buffer reply;
    struct outcome outcomes[TOPIC_ID_LIMIT];
    size_t received_bytes;
    size_t given_bytes;
    struct error failure; /* The latest, if an outcome has `failed`. */

    /* The rest is for exchange.c and compare.c. */
    struct slice message;
    const struct topic *topic; /* The one being handled. */
    size_t accepts_pending;
    size_t list_bytes;
    size_t want_bytes;
    size_t want_count;
    size_t give_count;
    uint64_t item_count; /* Of this topic: listed, or expected from the ranges being narrowed. */
    size_t range_count;  /* Of this topic. */
    struct listing *listing;
};

/* For both, the caller zeroes the exchange, fills the first five fields, and later frees `reply`.
 */

/* Starts an opening, which compare.h adds to. */
void exchange_begin(struct exchange *exchange);
/* Handles `message`, which has passed message_check and lasts until `done`. */
void exchange_run(struct exchange *exchange, struct slice message);

/* Makes `topic` the one being handled. */
void exchange_select(struct exchange *exchange, const struct topic *topic);
struct outcome *exchange_outcome(struct exchange *exchange);
/* Adds a frame of that topic to the reply. */
void exchange_put(struct exchange *exchange, enum frame_type type, struct slice payload);
/* Passes `want` to the topic, if the reply has room. */
void exchange_serve(struct exchange *exchange, struct slice want);
