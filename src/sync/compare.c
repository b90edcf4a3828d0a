#include "src/sync/compare.h"

#include "src/cluster/net.h"

#include <assert.h>

enum {
    /* A list this short costs about what summaries do, and saves a message. */
    TINY_LIST_MAX = 2,
    /* Up to this many items on each side, differing parts are listed, never narrowed. */
    SMALL_DIGEST_MAX = 1000,
    /* In a larger digest, a part is listed once this node has no more than this in it. */
    SMALL_RANGE_MAX = 24,
    /* For each topic in one message. */
    ITEMS_MAX = 4096,
    RANGES_MAX = 1024,
};

#define LIST_BYTES_MAX (512 * KIB)

/* One of the items in the peer's list. */
struct listed {
    struct slice item;
    bool held;
};

/* Where exchange_item puts what a topic lists. */
struct listing {
    struct listed *theirs; /* Sorted. An item found here is marked, not collected. */
    size_t their_count;
    struct item_list items;
    size_t count_max;
    size_t bytes_max;
    bool overflowed;
};

static int compare_listed(const void *a, const void *b)
{
    return slice_compare(((const struct listed *)a)->item, ((const struct listed *)b)->item);
}

void exchange_item(struct exchange *exchange, struct slice item)
{
    struct listing *listing = exchange->listing;
    const struct listed key = {.item = item};
    struct listed *match = NULL;

    assert(item.size <= ITEM_SIZE_MAX);
    if (listing->their_count > 0)
        match = bsearch(&key, listing->theirs, listing->their_count, sizeof key, compare_listed);
    if (match != NULL)
        match->held = true;
    else if (listing->items.count >= listing->count_max ||
             listing->items.sized.size + item.size > listing->bytes_max)
        listing->overflowed = true;
    else
        item_list_add(&listing->items, item);
}

static size_t items_left(const struct exchange *exchange)
{
    return exchange->item_count < ITEMS_MAX ? (size_t)(ITEMS_MAX - exchange->item_count) : 0;
}

static size_t list_bytes_left(const struct exchange *exchange)
{
    return exchange->list_bytes < LIST_BYTES_MAX ? LIST_BYTES_MAX - exchange->list_bytes : 0;
}

/* Whether the reply can take another range. Ask only when there is one. */
static bool has_room(struct exchange *exchange)
{
    if (items_left(exchange) > 0 && list_bytes_left(exchange) > 0 &&
        exchange->range_count < RANGES_MAX)
        return true;
    exchange_more(exchange);
    return false;
}

static struct listing listing_within_room(const struct exchange *exchange)
{
    return (struct listing){.count_max = items_left(exchange),
                            .bytes_max = list_bytes_left(exchange)};
}

static void collect(struct exchange *exchange, struct range range, struct listing *listing)
{
    exchange->listing = listing;
    exchange->topic->list(exchange->topic->context, exchange, range);
    exchange->listing = NULL;
}

static void put_counted(struct exchange *exchange, enum frame_type type, struct buffer *payload)
{
    const size_t before = exchange->reply.size;

    /* What a failed topic listed is incomplete. */
    if (!exchange_outcome(exchange)->failed)
        exchange_put(exchange, type, buffer_slice(payload));
    exchange->list_bytes += exchange->reply.size - before;
    exchange->range_count++;
    buffer_free(payload);
}

static void put_items(struct exchange *exchange, struct listing *listing)
{
    struct buffer payload = {0};

    exchange_outcome(exchange)->cut |= listing->overflowed;
    if (listing->items.count == 0)
        return;
    exchange->item_count += listing->items.count;
    item_list_put(&payload, &listing->items);
    put_counted(exchange, FRAME_ITEMS, &payload);
}

static void put_list(struct exchange *exchange, struct range range, struct listing *listing)
{
    struct buffer payload = {0};

    exchange->item_count += listing->items.count;
    range_put(&payload, range);
    item_list_put(&payload, &listing->items);
    put_counted(exchange, FRAME_LIST, &payload);
}

static void put_parts(struct exchange *exchange, struct range range,
                      const struct summary parts[RANGE_PARTS])
{
    struct buffer payload = {0};

    range_put(&payload, range);
    parts_put(&payload, parts);
    put_counted(exchange, FRAME_PARTS, &payload);
}

/* Fills `parts` and returns their sum. */
static struct summary summarize(const struct topic *topic, struct peer *peer, struct range range,
                                struct summary parts[RANGE_PARTS])
{
    struct summary total = {0};

    for (size_t part = 0; part < RANGE_PARTS; part++)
        parts[part] = (struct summary){0};
    topic->summarize(topic->context, peer, range, parts);
    for (size_t part = 0; part < RANGE_PARTS; part++) {
        total.count += parts[part].count;
        total.fingerprint += parts[part].fingerprint;
    }
    return total;
}

/* Parts are taken from a random one on, so that differences that cannot be resolved do not use up
 * the room of every exchange. */
static size_t first_part(const struct exchange *exchange)
{
    return (size_t)env_random_below(exchange->gossip->node->env, RANGE_PARTS);
}

static void list_range(struct exchange *exchange, struct range range)
{
    struct listing listing = listing_within_room(exchange);

    collect(exchange, range, &listing);
    /* An incomplete list must not pass for all that this node has. */
    if (listing.overflowed)
        put_items(exchange, &listing);
    else
        put_list(exchange, range, &listing);
}

/* Tells a peer that has nothing in `range` of the `count` items there. Where they cannot all fit it
 * takes whole parts, so that a page costs the topic no walk over all the rest. */
static void offer_range(struct exchange *exchange, struct range range, uint64_t count)
{
    struct summary parts[RANGE_PARTS];

    if (count == 0 || !has_room(exchange))
        return;
    if (count <= ITEMS_MAX || range.bits > 60) {
        struct listing listing = listing_within_room(exchange);
        collect(exchange, range, &listing);
        put_items(exchange, &listing);
        return;
    }
    summarize(exchange->topic, exchange->peer, range, parts);
    const size_t first = first_part(exchange);
    for (size_t i = 0; i < RANGE_PARTS; i++) {
        const size_t part = (first + i) % RANGE_PARTS;
        offer_range(exchange, range_child(range, part), parts[part].count);
    }
}

static void answer_part(struct exchange *exchange, struct range range, uint64_t mine,
                        uint64_t theirs, bool small_digest)
{
    struct summary parts[RANGE_PARTS];
    const uint64_t surplus = mine > theirs ? mine - theirs : theirs - mine;

    if (theirs == 0) {
        offer_range(exchange, range, mine);
    } else if (small_digest || mine == 0 || range.bits > 60 ||
               (mine <= SMALL_RANGE_MAX && theirs <= SMALL_DIGEST_MAX)) {
        list_range(exchange, range);
        exchange->item_count += theirs > mine ? surplus : 0;
    } else {
        summarize(exchange->topic, exchange->peer, range, parts);
        put_parts(exchange, range, parts);
        /* Narrowing more than the last message can list would be wasted. */
        exchange->item_count += surplus;
    }
}

static void answer_parts(struct exchange *exchange, struct reader *reader)
{
    const struct range range = range_read(reader);
    struct summary theirs[RANGE_PARTS];
    struct summary mine[RANGE_PARTS];
    uint64_t their_count = 0;

    if (!has_room(exchange))
        return;
    parts_read(reader, theirs);
    for (size_t part = 0; part < RANGE_PARTS; part++)
        their_count += theirs[part].count;
    const uint64_t my_count = summarize(exchange->topic, exchange->peer, range, mine).count;
    const bool small_digest = range.bits == 0 && MAX(my_count, their_count) <= SMALL_DIGEST_MAX;
    const size_t first = first_part(exchange);

    for (size_t i = 0; i < RANGE_PARTS; i++) {
        const size_t part = (first + i) % RANGE_PARTS;
        const bool equal =
            mine[part].count == theirs[part].count &&
            (mine[part].count == 0 || mine[part].fingerprint == theirs[part].fingerprint);
        if (!equal && has_room(exchange))
            answer_part(exchange, range_child(range, part), mine[part].count, theirs[part].count,
                        small_digest);
    }
}

static void learn(struct exchange *exchange, struct slice item)
{
    if (!exchange_outcome(exchange)->failed)
        exchange->topic->learn(exchange->topic->context, exchange, item);
}

static void learn_items(struct exchange *exchange, struct reader *reader)
{
    struct item_reader items = item_reader_of(reader);
    struct slice item;

    while (item_next(&items, &item))
        learn(exchange, item);
}

/* Set comparison sends the records themselves where graph comparison would name them. */
static void serve_items(struct exchange *exchange, struct listing *listing)
{
    struct reader reader = reader_of(buffer_slice(&listing->items.sized));

    exchange_outcome(exchange)->cut |= listing->overflowed;
    while (reader_more(&reader))
        exchange_serve(exchange, read_sized(&reader, ITEM_SIZE_MAX));
    buffer_free(&listing->items.sized);
}

static struct listing listing_of_page(void)
{
    return (struct listing){.count_max = FRAME_ITEMS_MAX,
                            .bytes_max = PAGE_SIZE_TARGET + FRAME_ITEMS_MAX};
}

static void answer_list(struct exchange *exchange, struct reader *reader)
{
    const struct topic *topic = exchange->topic;
    const struct range range = range_read(reader);
    struct listing listing = topic->list_always ? listing_of_page() : listing_within_room(exchange);
    struct item_reader items = item_reader_of(reader);
    struct summary parts[RANGE_PARTS];
    struct slice item;

    if (!reader_more(reader) && !topic->list_always && range.bits <= 60) {
        if (has_room(exchange))
            offer_range(exchange, range, summarize(topic, exchange->peer, range, parts).count);
        return;
    }
    while (item_next(&items, &item)) {
        listing.theirs = grow(listing.theirs, listing.their_count, sizeof *listing.theirs);
        listing.theirs[listing.their_count++] = (struct listed){.item = item};
    }
    sort(listing.theirs, listing.their_count, sizeof *listing.theirs, compare_listed);
    collect(exchange, range, &listing);
    if (topic->list_always)
        serve_items(exchange, &listing);
    else
        put_items(exchange, &listing);
    for (size_t i = 0; i < listing.their_count; i++) {
        if (!listing.theirs[i].held)
            learn(exchange, listing.theirs[i].item);
    }
    free(listing.theirs);
}

static uint64_t fingerprint_of(struct summary total)
{
    return total.fingerprint + total.count;
}

uint64_t compare_fingerprint(const struct topic *topic, struct peer *peer)
{
    struct summary parts[RANGE_PARTS];

    return fingerprint_of(summarize(topic, peer, (struct range){0}, parts));
}

static void answer_fingerprint(struct exchange *exchange, struct reader *reader)
{
    const struct topic *topic = exchange->topic;
    const struct range everything = {0};
    const uint64_t theirs = reader_more(reader) ? read_u64(reader) : 0;
    struct summary parts[RANGE_PARTS];
    const struct summary total = summarize(topic, exchange->peer, everything, parts);

    if (fingerprint_of(total) == theirs) {
        exchange_outcome(exchange)->same = true;
        exchange_put(exchange, FRAME_SAME, (struct slice){0});
        if (topic->agreed != NULL)
            topic->agreed(topic->context, exchange->peer);
    } else if (total.count <= TINY_LIST_MAX) {
        list_range(exchange, everything);
    } else {
        put_parts(exchange, everything, parts);
    }
}

void compare_frame(struct exchange *exchange, const struct frame *frame)
{
    struct reader reader = reader_of(frame->payload);
    const bool summarized = !exchange->topic->list_always;

    if (frame->type == FRAME_FINGERPRINT && summarized && !exchange->initiator)
        answer_fingerprint(exchange, &reader);
    else if (frame->type == FRAME_PARTS && summarized)
        answer_parts(exchange, &reader);
    else if (frame->type == FRAME_LIST)
        answer_list(exchange, &reader);
    else if (frame->type == FRAME_ITEMS)
        learn_items(exchange, &reader);
}

uint64_t compare_open(struct exchange *exchange)
{
    const uint64_t fingerprint = compare_fingerprint(exchange->topic, exchange->peer);
    uint8_t bytes[8];

    store_u64(bytes, fingerprint);
    exchange_put(exchange, FRAME_FINGERPRINT, slice_of(bytes, fingerprint != 0 ? sizeof bytes : 0));
    return fingerprint;
}

struct range compare_open_listing(struct exchange *exchange, struct range page)
{
    for (;; page = range_child(page, 0)) {
        struct listing listing = listing_of_page();
        collect(exchange, page, &listing);
        if (!listing.overflowed || page.bits > 60) {
            put_list(exchange, page, &listing);
            return page;
        }
        buffer_free(&listing.items.sized);
    }
}
