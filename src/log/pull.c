#include "src/log/pull.h"

#include "src/cluster/net.h"
#include "src/log/cache.h"
#include "src/log/ingest.h"
#include "src/log/want.h"

static const char pull_route[] = "log-pull";

enum pull_flag {
    PULL_STUBS = 1,
    PULL_FOR_READER = 2,
};

enum answer_flag {
    ANSWER_FULL_COPY = 1,
    ANSWER_MORE = 2,
};

/* While a log moves, its batches may still be on nodes that are no longer its holders. */
enum {
    FORMER_HOLDERS_MAX = 4
};

#define STUB_PAGE_SIZE (256 * KIB)
/* A holder stores what it pulls, up to this much; beyond it stubs let the reader go on sooner. */
#define WHOLE_BYTES_MAX (8 * MIB)

struct puller {
    struct log *log;
    struct pull *pull;
    struct completion completion;
    struct peer_set sources; /* Holders first. */
    size_t holder_count;
    size_t next;
    size_t received;
    uint64_t started_ms;
    uint8_t flags; /* Of the answer being stored. */
    uint64_t generation;
};

static void on_pull(void *context, struct request *request)
{
    struct reader reader = reader_of(request->body);
    const uint8_t flags = read_u8(&reader);
    const struct slice rank = read_slice(&reader, RANK_SIZE);
    struct buffer answer = {0};
    struct error err;
    struct want want;

    if (!want_read(context, &reader, &want)) {
        request_refuse_malformed(request);
    } else if (want.log == NULL) {
        error_set(&err, ENOENT, "that log is not known here");
        request_refuse(request, &err);
    } else {
        struct log *log = want.log;
        const struct page_limits limits = {
            .size = flags & PULL_STUBS ? STUB_PAGE_SIZE : PAGE_SIZE_TARGET,
            .stubs = flags & PULL_STUBS,
            .count_plain = flags & PULL_FOR_READER,
        };
        bool more;
        buffer_put_u8(&answer, 0);
        parcel_start(&answer, log, slice_compare(KEY_OF(log->rank), rank) > 0);
        want_serve(&want, request->peer, limits, &answer, &more);
        answer.data[0] = (log_placement(log)->held && log->caught_up ? ANSWER_FULL_COPY : 0) |
                         (more ? ANSWER_MORE : 0);
        request_answer(request, &answer);
    }
    free(want.haves);
}

void log_pull_open(struct logs *logs)
{
    net_handle(logs->node, pull_route, on_pull, logs);
}

static bool lacks_any(struct log *log, struct height_range heights)
{
    const struct graph *graph = &log->graph;

    graph_link(&log->graph, (struct tag_source){log_tag_at, log});
    for (size_t i = 0; i < graph->count; i++) {
        const struct vertex *vertex = &graph->vertices[i];
        const struct run *run = &vertex->run;
        const uint64_t lacking_to =
            run->keeping == KEEPING_OUTLINE ? run->tip.height : run->first - 1;
        if (MAX(vertex->parent_height + 1, heights.first) <= MIN(lacking_to, heights.last))
            return true;
    }
    return false;
}

static bool is_satisfied(struct puller *puller)
{
    struct log *log = puller->log;
    const struct pull *pull = puller->pull;

    if (pull->kind == PULL_NEWS)
        return puller->pull->full_copies >= pull->wanted;
    if (pull->kind == PULL_GAP)
        return !lacks_any(log, pull->heights);
    const struct vertex *vertex =
        graph_at(&log->graph, (struct place){pull->body.lane, pull->body.height});
    return vertex == NULL || vertex->run.keeping != KEEPING_STUBS || cache_has(log, pull->body);
}

static void finish(struct puller *puller, const struct error *err)
{
    const struct completion completion = puller->completion;

    peer_set_free(&puller->sources);
    free(puller);
    complete(completion, err);
}

static void put_haves(struct log *log, const struct pull *pull, struct buffer *body)
{
    struct want want = {.log = log, .heights = pull->heights};
    struct spans spans = {0};

    graph_link(&log->graph, (struct tag_source){log_tag_at, log});
    graph_spans(&log->graph, pull->kind == PULL_NEWS ? KEEPING_OUTLINE : KEEPING_STUBS, &spans);
    want.haves = spans.spans;
    for (size_t i = 0; i < spans.count; i++) {
        if (spans.spans[i].first <= want.heights.last && spans.spans[i].last >= want.heights.first)
            want.haves[want.have_count++] = spans.spans[i];
    }
    want_put(body, &want);
    free(spans.spans);
}

/* The holders that are left share what remains of ack-timeout, so that a silent one leaves time for
 * the next and the last is not given up on early. */
static uint64_t patience_ms(const struct puller *puller)
{
    const struct node *node = puller->log->node;
    const uint64_t timeout_ms = node->config.ack_timeout_ms;
    const uint64_t spent_ms = MIN(env_now_ms(node->env) - puller->started_ms, timeout_ms);
    size_t left = 0;

    if (puller->pull->kind == PULL_BODY)
        return timeout_ms;
    for (size_t i = puller->next; i < puller->holder_count; i++)
        left += peer_usable(puller->sources.peers[i]);
    return MAX(left > 0 ? (timeout_ms - spent_ms) / left : 0, timeout_ms / 3 + 1);
}

static net_answered on_answer;

static void ask(struct puller *puller)
{
    struct log *log = puller->log;
    const struct pull *pull = puller->pull;
    const bool stubs = pull->kind != PULL_BODY &&
                       (!log_placement(log)->held || puller->received >= WHOLE_BYTES_MAX);
    struct buffer body = {0};

    buffer_put_u8(&body,
                  (stubs ? PULL_STUBS : 0) | (pull->kind == PULL_BODY ? PULL_FOR_READER : 0));
    buffer_put(&body, log->rank, RANK_SIZE);
    if (pull->kind == PULL_BODY)
        want_put(&body, &(struct want){log, pull->body.strand, pull->heights, NULL, 0});
    else
        put_haves(log, pull, &body);
    net_call(log->node, puller->sources.peers[puller->next], pull_route, &body, patience_ms(puller),
             on_answer, puller);
}

static void ask_next(struct puller *puller)
{
    struct pull *pull = puller->pull;

    pull->satisfied = is_satisfied(puller);
    for (; !pull->satisfied && puller->next < puller->sources.count; puller->next++) {
        const struct peer *peer = puller->sources.peers[puller->next];
        const bool holder = puller->next < puller->holder_count;
        /* A holder that is up to date may still have a hole, which a stand-in can fill. */
        if (puller->log->node->closing ||
            (!holder && pull->kind == PULL_NEWS && puller->pull->full_copies > 0))
            break;
        if (peer_usable(peer)) {
            ask(puller);
            return;
        }
        if (holder && peer->state != PEER_TERMINATED && peer->state != PEER_AWAY)
            pull->all_answered = false;
    }
    finish(puller, NULL);
}

static void on_stored(void *context, const struct error *err)
{
    struct puller *puller = context;
    const bool holder = puller->next < puller->holder_count;

    if (err != NULL && store_health(puller->log->node->data, NULL) != 0 &&
        !puller->log->placement.held) {
        finish(puller, err);
        return;
    }
    if (err == NULL && (puller->flags & ANSWER_MORE) && puller->pull->kind != PULL_BODY &&
        puller->log->generation != puller->generation && !puller->log->node->closing) {
        ask(puller);
        return;
    }
    if (err == NULL) {
        puller->pull->answers += holder;
        puller->pull->full_copies += (puller->flags & ANSWER_FULL_COPY) != 0;
    } else if (holder && err->code != ENOENT) {
        puller->pull->all_answered = false;
    }
    puller->next++;
    ask_next(puller);
}

/* The stubs are verified already, so a body only has to match its own. */
static void take_bodies(struct puller *puller, struct slice wire)
{
    struct log *log = puller->log;
    struct buffer front = {0};
    struct parcel parcel;
    struct batch batch;

    parcel_parse(&parcel, wire);
    while (reader_more(&parcel.batches) &&
           batch_parse(&batch, read_sized(&parcel.batches, BATCH_SIZE_MAX), NULL) == 0) {
        const struct vertex *vertex =
            graph_at(&log->graph, (struct place){puller->pull->body.lane, batch.tip.height});
        if (vertex != NULL)
            cache_offer(log, &vertex->run, &batch);
    }
    parcel_put(&front, &log->charter.id, (struct slice){0}, parcel.control);
    log_ingest(log->node, buffer_slice(&front), INGEST_STUBS,
               (struct completion){on_stored, puller});
    buffer_free(&front);
}

static void on_answer(void *context, struct peer *peer UNUSED, const struct error *err,
                      struct slice answer)
{
    struct puller *puller = context;
    struct reader reader = reader_of(answer);

    puller->flags = read_u8(&reader);
    puller->received += answer.size;
    puller->generation = puller->log->generation;
    if (err != NULL)
        on_stored(puller, err);
    else if (puller->pull->kind == PULL_BODY)
        take_bodies(puller, reader.rest);
    else
        log_ingest(puller->log->node, reader.rest, INGEST_STUBS,
                   (struct completion){on_stored, puller});
}

static void add_others(struct peer_set *sources, const struct peer_set *peers)
{
    for (size_t i = 0; i < peers->count; i++) {
        if (!peers->peers[i]->self)
            peer_set_add(sources, peers->peers[i]);
    }
}

/* The writer comes first among the holders, being the freshest. */
static void choose_sources(struct puller *puller)
{
    struct log *log = puller->log;
    const struct peer_set *holders = &log_placement(log)->holders;
    const struct peer_set *members = cluster_members(log->node);
    struct peer *writer = cluster_find(log->node, &log->control.writer);
    struct peer_set former = {0};

    add_others(&puller->sources, holders);
    puller->holder_count = puller->sources.count;
    if (holders->count == members->count)
        return;
    if (writer != NULL)
        peer_set_add(&former, writer);
    ring_holders(log->node, log_position(log), holders->count + FORMER_HOLDERS_MAX, &former);
    for (size_t i = 0; i < members->count; i++) {
        if (members->peers[i]->standing == STANDING_LEAVING)
            peer_set_add(&former, members->peers[i]);
    }
    add_others(&puller->sources, &former);
    peer_set_free(&former);
}

void log_pull(struct log *log, struct pull *pull, struct completion completion)
{
    struct puller *puller = allocate(sizeof *puller);

    *puller = (struct puller){.log = log, .pull = pull, .completion = completion};
    puller->started_ms = env_now_ms(log->node->env);
    if (pull->kind == PULL_NEWS)
        pull->heights = (struct height_range){1, HEIGHT_MAX};
    else if (pull->kind == PULL_BODY)
        pull->heights =
            (struct height_range){pull->body.height, MIN(pull->body.height + 255, HEIGHT_MAX)};
    pull->answers = pull->full_copies = 0;
    pull->all_answered = true;
    choose_sources(puller);
    ask_next(puller);
}
