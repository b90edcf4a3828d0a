/* Handing over: a node that has whole batches of a log that it should not hold offers them to the
 * holders, and drops them once every holder has confirmed them on its disk.
 *
 * This one procedure returns hints, rebalances after a change of the ring, empties a leaving node,
 * and lets a writer with `writer-keeps` shed its copy. Such a writer offers what it goes on keeping
 * too: it is no holder, so gossip would never bring the holders what a push failed to. */
#include "src/log/commit.h"
#include "src/log/ingest.h"
#include "src/log/push.h"
#include "src/log/want.h"

static const char offer_route[] = "log-offer";

enum {
    HANDOVERS_MAX = 4,
    OFFERED_MAX = 256,
    PAUSE_MS = 100,
    RETRY_MS = 500,
    REOFFER_MS = 10000,
    PAGES_MAX = 4096,
};

struct handover {
    struct log *log;
    struct stretch stretches[OFFERED_MAX];
    uint64_t tags[OFFERED_MAX];
    size_t count;
    size_t dropped;
    uint64_t kept; /* Nothing from this height on is dropped. */
    uint64_t generation;
    struct peer_set holders;
    size_t next;
    size_t pages;
    bool all_confirmed;
    uint64_t ring_version;
};

struct offer {
    struct logs *logs;
    struct request *request;
    struct reader items;
};

static void add_want(void *answer, struct slice want)
{
    if (((struct buffer *)answer)->size < PAGE_SIZE_TARGET)
        buffer_put_sized(answer, want);
}

/* An empty answer says that this node is a holder and has all of it. While it is deleting, its
 * graph may promise more than its disk has. */
static void answer_offer(void *context, const struct error *err)
{
    struct offer *offer = context;
    struct buffer answer = {0};
    struct error refusal;

    while (err == NULL && reader_more(&offer->items)) {
        struct log *log;
        struct span span;
        if (!span_item_read(offer->logs, read_sized(&offer->items, KIB), &log, &span)) {
            reader_require(&offer->items, false);
        } else if (log == NULL || !log_placement(log)->held || log->handing_over) {
            error_set(&refusal, EAGAIN, "this node is not a holder of that log");
            err = &refusal;
        } else {
            want_span(log, span, add_want, &answer);
        }
    }
    if (err != NULL)
        request_refuse(offer->request, err);
    else if (offer->items.failed)
        request_refuse_malformed(offer->request);
    else
        request_answer(offer->request, &answer);
    buffer_free(&answer);
    free(offer);
}

static void on_offer(void *logs, struct request *request)
{
    struct offer *offer = allocate(sizeof *offer);

    *offer = (struct offer){logs, request, reader_of(request->body)};
    log_ingest(offer->logs->node, read_sized(&offer->items, BATCH_SIZE_MAX), INGEST_REPAIR,
               (struct completion){answer_offer, offer});
}

void handoff_open(struct logs *logs)
{
    net_handle(logs->node, offer_route, on_offer, logs);
}

/* The first height of main that this node goes on keeping. */
static uint64_t first_kept(struct log *log)
{
    const uint64_t allowance = log->control.policy.writer_keeps;
    const struct history *main = &log->main;
    struct need need = {0};
    struct error err;
    uint64_t height = 0;

    if (!log_is_writer(log) || allowance == POLICY_UNSET || allowance == 0 ||
        cluster_self(log->node)->standing != STANDING_MEMBER)
        return HEIGHT_MAX + 1;
    if (log_arrange(log, &err) != 0 || main->tip.totals.bytes <= allowance)
        return 0;
    const uint64_t from = main->tip.totals.bytes - allowance;
    const size_t index = history_segment_beyond(main, MEASURE_BYTES, from);
    if (history_search(log, main, MEASURE_BYTES, from, &height, &need, &err) != 0)
        return index < main->count ? main->segments[index].run->first : 0;
    return height;
}

static bool may_hand_over(struct log *log)
{
    return log->graph.count > 0 && !log->control.destroyed && !log_placement(log)->held;
}

static bool has_whole_below(const struct log *log, uint64_t height)
{
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        if (run->keeping == KEEPING_WHOLE && run->first < height)
            return true;
    }
    return false;
}

bool log_has_surplus(struct log *log)
{
    return may_hand_over(log) &&
           has_whole_below(log, log->confirmed_generation == log->generation ? first_kept(log)
                                                                             : HEIGHT_MAX + 1);
}

/* What a writer keeps is offered again now and then, since its holders may have lost it. */
static bool has_offer(struct log *log)
{
    return log_has_surplus(log) || (env_now_ms(log->node->env) >= log->reoffer_due_ms &&
                                    has_whole_below(log, HEIGHT_MAX + 1));
}

/* Adds the whole runs that start below `kept`, or else the others. */
static void add_stretches(struct handover *handover, bool surplus)
{
    struct log *log = handover->log;

    for (size_t i = 0; i < log->graph.count && handover->count < OFFERED_MAX; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        if (run->keeping != KEEPING_WHOLE || (run->first < handover->kept) != surplus)
            continue;
        handover->tags[handover->count] = hash_tag(&run->tip.hash);
        handover->stretches[handover->count++] = (struct stretch){
            .lane = run->lane,
            .strand = tip_strand(&run->tip),
            .first = run->first,
            .last = run->tip.height,
            .leave_outline = log_is_writer(log),
        };
    }
}

static void finish(struct handover *handover)
{
    struct log *log = handover->log;
    struct logs *logs = log->node->logs;
    const bool done = handover->dropped == handover->count;

    log->handing_over = false;
    log->handover_due_ms = env_now_ms(log->node->env) + (done ? PAUSE_MS : RETRY_MS);
    logs->handovers--;
    peer_set_free(&handover->holders);
    free(handover);

    /* The place is free for the next log that waits. */
    for (size_t i = 1; i < logs->count && logs->handovers < HANDOVERS_MAX; i++)
        log_hand_over(logs->all[(log->index + i) % logs->count]);
}

static void drop_next(void *context, const struct error *err)
{
    struct handover *handover = context;
    struct log *log = handover->log;

    while (handover->dropped < handover->count && handover->stretches[handover->dropped].first >
                                                      handover->stretches[handover->dropped].last)
        handover->dropped++;
    if (err != NULL || handover->dropped == handover->count || log->node->closing ||
        handover->ring_version != ring_version(log->node) || log_placement(log)->held)
        finish(handover);
    else
        log_drop(log, &handover->stretches[handover->dropped],
                 (struct completion){drop_next, handover});
}

static void drop_confirmed(struct handover *handover)
{
    handover->log->confirmed_generation = handover->generation;
    for (size_t i = 0; i < handover->count; i++)
        handover->stretches[i].last = MIN(handover->stretches[i].last, MAX(handover->kept, 1) - 1);
    drop_next(handover, NULL);
}

static net_answered on_wants;

static void offer(struct handover *handover)
{
    struct log *log = handover->log;
    struct peer *holder = handover->holders.peers[handover->next];
    struct buffer part = {0};
    struct buffer body = {0};

    parcel_start(&part, log, true);
    buffer_put_sized(&body, buffer_slice(&part));
    for (size_t i = 0; i < handover->count; i++) {
        const struct stretch *stretch = &handover->stretches[i];
        const uint64_t first = MAX(stretch->first, log_cut_for(log, holder, stretch->strand));
        const struct span span = {stretch->strand, first, stretch->last, handover->tags[i], NULL};
        if (span.first > span.last)
            continue;
        part.size = 0;
        span_item_put(&part, log, &span);
        buffer_put_sized(&body, buffer_slice(&part));
    }
    buffer_free(&part);
    net_call(log->node, holder, offer_route, &body, log->node->config.ack_timeout_ms, on_wants,
             handover);
}

static void ask_next_holder(struct handover *handover)
{
    for (; handover->next < handover->holders.count; handover->next++) {
        if (peer_usable(handover->holders.peers[handover->next]) && !handover->log->node->closing) {
            offer(handover);
            return;
        }
        handover->all_confirmed = false;
    }
    if (handover->all_confirmed)
        drop_confirmed(handover);
    else
        finish(handover);
}

static void pass_holder(struct handover *handover, bool confirmed)
{
    handover->all_confirmed &= confirmed;
    handover->next++;
    handover->pages = 0;
    ask_next_holder(handover);
}

static void on_pushed(void *context, const struct error *err)
{
    struct handover *handover = context;

    if (err != NULL || ++handover->pages == PAGES_MAX || handover->log->node->closing)
        pass_holder(handover, false);
    else
        offer(handover);
}

static void on_wants(void *context, struct peer *peer, const struct error *err, struct slice answer)
{
    struct handover *handover = context;
    struct log *log = handover->log;
    struct reader wants = reader_of(answer);
    struct buffer parcel = {0};
    size_t count = 0;
    bool more = false;

    parcel_start(&parcel, log, false);
    while (err == NULL && reader_more(&wants) && parcel.size < PAGE_SIZE_TARGET) {
        struct reader reader = reader_of(read_sized(&wants, PAGE_SIZE_TARGET));
        struct want want;
        if (want_read(log->node->logs, &reader, &want) && want.log == log)
            count += want_serve(&want, peer,
                                (struct page_limits){.size = PAGE_SIZE_TARGET - parcel.size},
                                &parcel, &more);
        free(want.haves);
    }
    if (count > 0)
        push_parcel(log->node, peer, buffer_slice(&parcel),
                    (struct completion){on_pushed, handover});
    else
        pass_holder(handover, err == NULL && answer.size == 0);
    buffer_free(&parcel);
}

static size_t count_usable(const struct peer_set *peers)
{
    size_t count = 0;

    for (size_t i = 0; i < peers->count; i++)
        count += peer_usable(peers->peers[i]);
    return count;
}

void log_hand_over(struct log *log)
{
    struct logs *logs = log->node->logs;

    if (!may_hand_over(log) || log->handing_over || log->node->closing ||
        logs->handovers >= HANDOVERS_MAX || env_now_ms(log->node->env) < log->handover_due_ms)
        return;
    /* With a holder down nothing can be dropped, and the others need hear only of what is new.
     * With all down it would end at once and start the next log's, one call deeper for each. */
    const struct peer_set *holders = &log->placement.holders;
    const uint64_t state = log->generation + logs->cluster_changes;
    const size_t usable = count_usable(holders);
    if (usable == 0 || (usable < holders->count && log->offered_generation == state) ||
        !has_offer(log))
        return;

    struct handover *handover = allocate(sizeof *handover);
    handover->log = log;
    handover->kept = first_kept(log);
    handover->generation = log->generation;
    add_stretches(handover, true);
    add_stretches(handover, false);
    handover->all_confirmed = true;
    handover->ring_version = ring_version(log->node);
    for (size_t i = 0; i < holders->count; i++)
        peer_set_add(&handover->holders, holders->peers[i]);
    log->offered_generation = state;
    log->reoffer_due_ms = env_now_ms(log->node->env) + REOFFER_MS;
    log->handing_over = true;
    logs->handovers++;
    ask_next_holder(handover);
}
