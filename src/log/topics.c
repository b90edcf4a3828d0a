/* What the logs gossip about: the catalogue, with everyone, and their spans, among holders. */
#include "src/log/ingest.h"
#include "src/log/want.h"
#include "src/sync/gossip.h"

#include <string.h>
#include <xxhash.h>

/* The summary of a whole topic, which an idle node would otherwise make anew at each heartbeat. */
struct remembered {
    uint64_t stamp;
    struct summary parts[RANGE_PARTS];
    uint64_t agreed_stamp;
};

struct topics {
    struct remembered of_catalogue;
    struct map of_spans; /* By the peer's index. */
    struct topic catalogue;
    struct topic spans;
    struct topic record_set;
};

/* Where a walk over a topic's items puts them: in summaries, or in a message. */
struct sink {
    struct range range;
    struct summary *parts;
    struct exchange *exchange;
    struct buffer item;
};

static void sink_item(struct sink *sink, uint64_t position)
{
    if (sink->exchange != NULL) {
        exchange_item(sink->exchange, buffer_slice(&sink->item));
    } else {
        struct summary *part = &sink->parts[range_part(sink->range, position)];
        part->count++;
        part->fingerprint += XXH3_64bits(sink->item.data, sink->item.size);
    }
    sink->item.size = 0;
}

static void refuse_malformed(struct exchange *exchange)
{
    struct error err;

    error_set(&err, EBADMSG, "a message about logs is malformed");
    exchange_fail(exchange, &err);
}

void topic_accept_parcel(void *logs, struct peer *peer UNUSED, struct slice data,
                         struct completion completion)
{
    log_ingest(((struct logs *)logs)->node, data, INGEST_REPAIR, completion);
}

static void walk_catalogue(const struct logs *logs, const struct peer *peer UNUSED,
                           struct sink sink)
{
    for (size_t i = 0; i < logs->count; i++) {
        const struct log *log = logs->all[i];
        const uint64_t tag = hash_tag(&log->charter.id);
        if (log->stored && range_has(sink.range, tag)) {
            buffer_put_u64(&sink.item, tag);
            buffer_put(&sink.item, log->rank, RANK_SIZE);
            sink_item(&sink, tag);
        }
    }
    buffer_free(&sink.item);
}

static void summarize(struct logs *logs, const struct peer *peer, struct range range,
                      struct summary parts[RANGE_PARTS], struct remembered *remembered,
                      void (*walk)(const struct logs *, const struct peer *, struct sink))
{
    if (range.bits > 0) {
        walk(logs, peer, (struct sink){.range = range, .parts = parts});
        return;
    }
    if (remembered->stamp != logs_stamp(logs)) {
        remembered->stamp = logs_stamp(logs);
        memset(remembered->parts, 0, sizeof remembered->parts);
        walk(logs, peer, (struct sink){.range = range, .parts = remembered->parts});
    }
    for (size_t i = 0; i < RANGE_PARTS; i++) {
        parts[i].count += remembered->parts[i].count;
        parts[i].fingerprint += remembered->parts[i].fingerprint;
    }
}

static void summarize_catalogue(void *context, struct peer *peer, struct range range,
                                struct summary parts[RANGE_PARTS])
{
    struct logs *logs = context;

    summarize(logs, peer, range, parts, &logs->topics->of_catalogue, walk_catalogue);
}

static void list_catalogue(void *logs, struct exchange *exchange, struct range range)
{
    walk_catalogue(logs, NULL, (struct sink){.range = range, .exchange = exchange});
}

static void learn_catalogue(void *logs, struct exchange *exchange, struct slice item)
{
    struct reader reader = reader_of(item);
    const struct log *log = log_by_tag(logs, read_u64(&reader));
    const struct slice rank = read_slice(&reader, RANK_SIZE);

    if (!reader_done(&reader))
        refuse_malformed(exchange);
    else if (log == NULL || !log->stored || memcmp(rank.data, log->rank, RANK_SIZE) > 0)
        exchange_want(exchange, slice_part(item, 0, sizeof(uint64_t)));
}

static void serve_catalogue(void *logs, struct exchange *exchange, struct slice want)
{
    struct reader reader = reader_of(want);
    const struct log *log = log_by_tag(logs, read_u64(&reader));
    struct buffer parcel = {0};

    if (!reader_done(&reader)) {
        refuse_malformed(exchange);
    } else if (log != NULL && log->stored && exchange_room(exchange) > 0) {
        parcel_start(&parcel, log, true);
        exchange_give(exchange, buffer_slice(&parcel));
        buffer_free(&parcel);
    }
}

static void walk_log(struct log *log, const struct peer *peer, struct sink *sink)
{
    const struct spans *spans = log_spans(log);
    uint8_t key[24];

    store_u64(key, hash_tag(&log->charter.id));
    for (size_t i = 0; i < spans->count; i++) {
        struct span span = spans->spans[i];
        span.first = MAX(span.first, log_cut_for(log, peer, span.strand));
        /* By where it starts, so a span that only grows stays in its range. */
        store_u64(key + 8, span.strand);
        store_u64(key + 16, span.first);
        const uint64_t position = XXH3_64bits(key, sizeof key);
        if (span.first <= span.last && range_has(sink->range, position)) {
            span_item_put(&sink->item, log, &span);
            sink_item(sink, position);
        }
    }
}

static void walk_spans(const struct logs *logs, const struct peer *peer, struct sink sink)
{
    for (size_t i = 0; i < logs->count; i++) {
        if (logs->all[i]->graph.count > 0 && log_shared_with(logs->all[i], peer))
            walk_log(logs->all[i], peer, &sink);
    }
    buffer_free(&sink.item);
}

static struct remembered *remembered_for(const struct logs *logs, const struct peer *peer)
{
    struct remembered *remembered = map_get(&logs->topics->of_spans, KEY_OF(peer->index));

    if (remembered == NULL) {
        remembered = allocate(sizeof *remembered);
        map_put(&logs->topics->of_spans, KEY_OF(peer->index), remembered);
    }
    return remembered;
}

static void summarize_spans(void *logs, struct peer *peer, struct range range,
                            struct summary parts[RANGE_PARTS])
{
    summarize(logs, peer, range, parts, remembered_for(logs, peer), walk_spans);
}

static void list_spans(void *logs, struct exchange *exchange, struct range range)
{
    walk_spans(logs, exchange_peer(exchange), (struct sink){.range = range, .exchange = exchange});
}

static void ask(void *exchange, struct slice want)
{
    exchange_want(exchange, want);
}

/* What lies beyond the last push is on its way; asking for it would bring it twice. */
static bool is_being_pushed(struct log *log, const struct span *theirs)
{
    const struct spans *own = log_spans(log);

    if (theirs->strand != log->pushed_strand || env_now_ms(log->node->env) >= log->pushed_until_ms)
        return false;
    for (size_t i = 0; i < own->count; i++) {
        if (own->spans[i].strand == theirs->strand)
            return own->spans[i].first <= MAX(theirs->first, log_own_cut(log, theirs->strand)) &&
                   (i + 1 == own->count || own->spans[i + 1].strand != theirs->strand);
    }
    return false;
}

static void learn_span(void *logs, struct exchange *exchange, struct slice item)
{
    struct log *log;
    struct span span;

    if (!span_item_read(logs, item, &log, &span))
        refuse_malformed(exchange);
    else if (log != NULL && log_exists(log) && log_placement(log)->held &&
             !is_being_pushed(log, &span))
        want_span(log, span, ask, exchange);
}

static void give_page(struct exchange *exchange, const struct want *want)
{
    const struct page_limits limits = {.size = exchange_room(exchange)};
    struct buffer parcel = {0};
    bool more;

    parcel_start(&parcel, want->log, false);
    if (want_serve(want, exchange_peer(exchange), limits, &parcel, &more) > 0) {
        exchange_give(exchange, buffer_slice(&parcel));
        /* It may have been wiped; progress_refresh finds out. */
        log_progress(want->log, exchange_peer(exchange))->records = 0;
        want->log->node->logs->changes++;
    }
    buffer_free(&parcel);
    if (more)
        exchange_more(exchange);
}

static void serve_spans(void *logs, struct exchange *exchange, struct slice encoded)
{
    struct reader reader = reader_of(encoded);
    struct want want;

    if (!want_read(logs, &reader, &want) || !reader_done(&reader))
        refuse_malformed(exchange);
    else if (want.log != NULL)
        give_page(exchange, &want);
    free(want.haves);
}

static void spans_agreed(void *context, struct peer *peer)
{
    const struct logs *logs = context;
    struct remembered *remembered = remembered_for(logs, peer);

    if (remembered->agreed_stamp == logs_stamp(logs))
        return;
    remembered->agreed_stamp = logs_stamp(logs);
    for (size_t i = 0; i < logs->count; i++) {
        struct log *log = logs->all[i];
        if (log_shared_with(log, peer)) {
            log_progress(log, peer)->records = log_records_held(log);
            /* Two new holders agree too, on nothing. */
            log->caught_up |=
                log->graph.count > 0 || public_key_equal(&peer->id, &log->control.writer);
        }
    }
}

static void catalogue_agreed(void *logs, struct peer *peer UNUSED)
{
    ((struct logs *)logs)->catalogue_unsure = false;
}

void topics_open(struct logs *logs)
{
    struct topics *topics = allocate(sizeof *topics);

    topics->catalogue = (struct topic){
        .id = TOPIC_CATALOGUE,
        .name = "the list of logs",
        .context = logs,
        .summarize = summarize_catalogue,
        .list = list_catalogue,
        .learn = learn_catalogue,
        .serve = serve_catalogue,
        .accept = topic_accept_parcel,
        .agreed = catalogue_agreed,
    };
    topics->spans = (struct topic){
        .id = TOPIC_SPANS,
        .name = "logs",
        .context = logs,
        .summarize = summarize_spans,
        .list = list_spans,
        .learn = learn_span,
        .serve = serve_spans,
        .accept = topic_accept_parcel,
        .agreed = spans_agreed,
    };
    topics->record_set = record_set_topic(logs);
    gossip_register(logs->node, &topics->catalogue);
    gossip_register(logs->node, &topics->spans);
    gossip_register(logs->node, &topics->record_set);
    logs->topics = topics;
}

void topics_close(struct logs *logs)
{
    map_clear(&logs->topics->of_spans, free);
    free(logs->topics);
}
