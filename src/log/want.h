/* Wants: the graph comparison. From a span that a peer has, a node works out what it lacks and says
 * so by naming what it has there; the peer sends the rest. Neither needs the other's whole digest,
 * or anything from an earlier message. */
#pragma once

#include "src/log/internal.h"

struct want {
    struct log *log;
    uint64_t strand; /* 0: any. */
    struct height_range heights;
    struct span *haves; /* By strand and first height; without `top`. */
    size_t have_count;
};

void want_put(struct buffer *out, const struct want *want);
/* False if it is malformed. `log` is NULL if that is unknown here. The caller frees `haves`. */
bool want_read(struct logs *logs, struct reader *reader, struct want *want);

/* An item of the digest: a span and its log. */
void span_item_put(struct buffer *out, const struct log *log, const struct span *span);
bool span_item_read(struct logs *logs, struct slice item, struct log **log, struct span *span);

/* Calls `ask` with the encoded wants for what this node lacks of a peer's span; not at all if it
 * has every batch of it on disk. */
void want_span(struct log *log, struct span theirs, void (*ask)(void *context, struct slice want),
               void *context);

/* How to fill a page. */
struct page_limits {
    size_t size; /* It ends with the batch that passes this. */
    bool stubs;
    bool count_plain; /* Count records as they are decoded, for a reader's cache. */
};

/* Appends to a parcel the batches that the want asks for. Returns how many; `more` is set if some
 * were left for another page. */
size_t want_serve(const struct want *want, const struct peer *peer, struct page_limits limits,
                  struct buffer *parcel, bool *more);
