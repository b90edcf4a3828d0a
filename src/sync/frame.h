/* The bytes of a gossip message: a version, then typed frames. See docs/protocol/gossip.md. */
#pragma once

#include "src/sync/topic.h"

enum {
    GOSSIP_VERSION = 1,
    FRAMES_MAX = 65536,
    RANGE_FRAMES_MAX = 16384,
    FRAME_ITEMS_MAX = 65536,
    FAILURE_SIZE_MAX = 400,
};

#define WANT_SIZE_MAX (256 * KIB)

enum frame_type {
    FRAME_FINGERPRINT = 1, /* Of the whole topic. */
    FRAME_SAME = 2,        /* That fingerprint is mine too. */
    FRAME_PARTS = 3,       /* The summaries of a range's parts. */
    FRAME_LIST = 4,        /* All my items in a range: tell me of your others. */
    FRAME_ITEMS = 5,       /* Some items that you seem to lack. */
    FRAME_WANT = 6,
    FRAME_DATA = 7,
    FRAME_MORE = 8,   /* I left something out for lack of room. */
    FRAME_FAILED = 9, /* A sentence on why I gave up on the topic. */
};

struct frame {
    uint8_t type;
    uint64_t topic;
    struct slice payload;
};

/* Checks the version and the shape of every known frame, so that handling a message never stops
 * halfway. Fails with EPROTONOSUPPORT or EBADMSG. */
int message_check(struct slice message, struct error *err);
/* A reader at the first frame. */
struct reader message_frames(struct slice message);
/* False at the end. */
bool frame_next(struct reader *frames, struct frame *frame);
void frame_put(struct buffer *message, enum frame_type type, enum topic_id topic,
               struct slice payload);

void range_put(struct buffer *out, struct range range);
struct range range_read(struct reader *reader);

void parts_put(struct buffer *out, const struct summary parts[RANGE_PARTS]);
void parts_read(struct reader *reader, struct summary parts[RANGE_PARTS]);

/* Items on their way into a frame. Zeroed is empty. */
struct item_list {
    struct buffer sized; /* Each behind its size. */
    size_t count;
    size_t common_size; /* 0 unless all have the same. */
};

void item_list_add(struct item_list *list, struct slice item);
/* Appends the list, and frees it. */
void item_list_put(struct buffer *out, struct item_list *list);

struct item_reader {
    struct reader *reader;
    size_t common_size;
};

/* The items fill the rest of `reader`. */
struct item_reader item_reader_of(struct reader *reader);
bool item_next(struct item_reader *items, struct slice *item);
