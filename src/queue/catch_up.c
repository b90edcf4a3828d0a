#include "src/queue/catch_up.h"

#include "src/cluster/net.h"
#include "src/queue/failover.h"
#include "src/queue/pull.h"
#include "src/sync/gossip.h"

#define ROUTE_LANES "queue-lanes"

enum {
    LANES_PER_PAGE = 4096,
    DOUBT_WAIT_MS = 2000,
    /* Differences that only gossip sees may use one part in this many of the time. */
    REST_FACTOR = 10,
    REST_MIN_MS = 500,
};

struct difference {
    struct lane *lane;
    uint64_t digest; /* The peer's. */
};

struct round {
    struct contact *contact;
    uint64_t began_at; /* In `events`. */
    uint64_t began_ms;
    uint64_t next_slot; /* The peer's; 0 after the last page. */
    struct difference *differences;
    size_t difference_count;
    size_t pulled;
};

struct catch_up_wait {
    struct queues *queues;
    enum catch_up_goal goal;
    struct completion completion;
    struct timer timer;
    struct link link;
};

static bool goal_reached(const struct queues *queues, enum catch_up_goal goal)
{
    struct map_cursor cursor = {0};

    for (const struct contact *contact; (contact = map_next(&queues->contacts, &cursor)) != NULL;) {
        const bool busy = contact->due || contact->round != NULL;
        if ((goal == CATCH_UP_ALL ? busy : contact->doubted) && peer_usable(contact->peer))
            return false;
    }
    return true;
}

static void wait_end(void *context)
{
    struct catch_up_wait *wait = context;

    timer_stop(wait->queues->node->env, &wait->timer);
    list_remove(&wait->queues->catch_up_waits, &wait->link);
    complete(wait->completion, NULL);
    free(wait);
}

void catch_up_await(struct queues *queues, enum catch_up_goal goal, struct completion completion)
{
    struct node *node = queues->node;

    if (node->closing || goal_reached(queues, goal)) {
        complete(completion, NULL);
        return;
    }
    struct catch_up_wait *wait = allocate(sizeof *wait);
    *wait = (struct catch_up_wait){.queues = queues, .goal = goal, .completion = completion};
    list_append(&queues->catch_up_waits, &wait->link);
    timer_start(node->env, &wait->timer,
                goal == CATCH_UP_ALL ? node->config.ack_timeout_ms : DOUBT_WAIT_MS, wait_end, wait);
}

void catch_up_stop(struct queues *queues)
{
    list_each (at, &queues->catch_up_waits)
        wait_end(CONTAINER_OF(at, struct catch_up_wait, link));
}

static void round_free(struct round *round)
{
    free(round->differences);
    free(round);
}

static void round_end(struct round *round, const struct error *err)
{
    struct contact *contact = round->contact;
    struct node *node = contact->queues->node;
    const uint64_t now_ms = env_now_ms(node->env);

    if (contact->round != round) {
        round_free(round);
        return;
    }
    contact->round = NULL;
    contact->rested_ms = now_ms + MAX(REST_MIN_MS, (now_ms - round->began_ms) * REST_FACTOR);
    if (err != NULL) {
        contact->due = contact->ask_back = true;
        contact->retry_ms = now_ms + node->config.heartbeat_ms;
        env_note(node->env, LEVEL_DEBUG, "cannot catch up on queues with %s: %s",
                 shown(contact->peer->name).text, err->text);
    } else if (round->began_at > contact->doubted_at && !node->closing) {
        contact->doubted = false;
    }
    failover_review_soon(contact->queues);
    round_free(round);
}

static void ask_for_lanes(struct round *round, bool ask_back);
static void round_continue(struct round *round);

static void on_pulled(void *context, const struct error *err)
{
    struct round *round = context;
    const struct difference *difference = &round->differences[round->pulled++];

    /* ENOENT: the queue was destroyed meanwhile, here or there. */
    if (err != NULL && err->code != ENOENT) {
        round_end(round, err);
        return;
    }
    /* A difference that pulling does not change may lie in this node's own totals. */
    if (err == NULL && lane_quiet(difference->lane) &&
        difference->lane->totals.digest != difference->digest) {
        struct lane_change change = {.recount = true};
        lane_store(difference->lane, &change, (struct completion){0});
    }
    round_continue(round);
}

static void round_continue(struct round *round)
{
    const bool wanted = round->contact->round == round && !round->contact->queues->node->closing;

    if (wanted && round->pulled < round->difference_count)
        pull_lane(round->differences[round->pulled].lane, round->contact->peer,
                  (struct completion){on_pulled, round});
    else if (wanted && round->next_slot != 0)
        ask_for_lanes(round, false);
    else
        round_end(round, NULL);
}

static int compare_lane(struct round *round, const struct lane_head *head, uint64_t digest,
                        struct error *err)
{
    struct peer *peer = round->contact->peer;
    struct lane *lane = NULL;
    const int code = lane_learn(&lane, round->contact->queues, head, peer, err);

    /* This node holds nothing of a queue that it does not know, or knows to be destroyed. */
    if (code != 0)
        return code == EAGAIN || code == ENOENT ? 0 : code;
    lane->owners[lane_rank_of(lane, &peer->id)].agrees = lane->totals.digest == digest;
    if (lane->totals.digest != digest || lane->stored_term < lane->head.term) {
        round->differences =
            grow(round->differences, round->difference_count, sizeof *round->differences);
        round->differences[round->difference_count++] = (struct difference){lane, digest};
    }
    return 0;
}

static int read_lanes(struct round *round, struct slice answer, struct error *err)
{
    struct reader reader = reader_of(answer);
    const uint64_t next_slot = read_bounded(&reader, LANE_SLOT_END);
    int code = 0;

    reader_require(&reader, next_slot == 0 || next_slot > round->next_slot);
    round->next_slot = next_slot;
    round->difference_count = round->pulled = 0;
    while (code == 0 && reader_more(&reader)) {
        struct lane_head head;
        lane_head_decode(&head, &reader);
        const uint64_t digest = read_u64(&reader);
        if (!reader.failed)
            code = compare_lane(round, &head, digest, err);
    }
    return reader.failed ? error_set(err, EBADMSG, "its list of lanes is malformed") : code;
}

static void on_lanes(void *round, UNUSED struct peer *peer, const struct error *err,
                     struct slice answer)
{
    struct error unreadable;

    if (err != NULL)
        round_end(round, err);
    else if (read_lanes(round, answer, &unreadable) != 0)
        round_end(round, &unreadable);
    else
        round_continue(round);
}

static void ask_for_lanes(struct round *round, bool ask_back)
{
    struct node *node = round->contact->queues->node;
    struct buffer body = {0};

    buffer_put_u8(&body, QUEUE_FORMAT);
    buffer_put_u8(&body, ask_back);
    buffer_put_varint(&body, round->next_slot);
    net_call(node, round->contact->peer, ROUTE_LANES, &body, node->config.ack_timeout_ms, on_lanes,
             round);
}

static void round_begin(struct contact *contact)
{
    struct round *round = allocate(sizeof *round);

    round->contact = contact;
    round->began_at = ++contact->queues->events;
    round->began_ms = env_now_ms(contact->queues->node->env);
    ask_for_lanes(round, contact->ask_back);
    contact->round = round;
    contact->due = contact->ask_back = false;
}

void catch_up_start_due(struct queues *queues)
{
    const uint64_t now_ms = env_now_ms(queues->node->env);
    struct map_cursor cursor = {0};

    for (struct contact *contact; (contact = map_next(&queues->contacts, &cursor)) != NULL;) {
        if (contact->due && contact->round == NULL && now_ms >= contact->retry_ms &&
            peer_usable(contact->peer))
            round_begin(contact);
    }
    list_each (at, &queues->catch_up_waits) {
        struct catch_up_wait *wait = CONTAINER_OF(at, struct catch_up_wait, link);
        if (goal_reached(queues, wait->goal))
            wait_end(wait);
    }
}

static void make_due(struct contact *contact)
{
    if (!contact->due)
        failover_review_soon(contact->queues);
    contact->due = true;
}

void catch_up_both_ways(struct contact *contact)
{
    contact->ask_back = true;
    make_due(contact);
}

void catch_up_with_owners(struct lane *lane)
{
    for (size_t rank = 0; rank < lane->owner_count; rank++) {
        if (rank != lane->own_rank && lane_owner(lane, rank) != NULL)
            catch_up_both_ways(contact_of(lane->queue->queues, lane_owner(lane, rank)));
    }
}

static bool worth_telling(const struct lane *lane, const struct peer *peer)
{
    return (lane->totals.digest != 0 || lane->head.term != 0) && lane_shared_with(lane, peer);
}

static void serve_lanes(void *context, struct request *request)
{
    struct queues *queues = context;
    struct reader reader = reader_of(request->body);
    struct buffer answer = {0};
    struct error err;

    if (queue_format_read(&reader, &err) != 0) {
        request_refuse(request, &err);
        return;
    }
    const bool ask_back = read_bounded(&reader, 1) != 0;
    const size_t first = lane_position(queues, read_varint(&reader));
    const size_t end = MIN(queues->lane_count, first + LANES_PER_PAGE);
    if (!reader_done(&reader)) {
        request_refuse_malformed(request);
        return;
    }
    if (ask_back)
        make_due(contact_of(queues, request->peer));
    buffer_put_varint(&answer, end < queues->lane_count ? queues->lanes[end]->slot : 0);
    for (size_t i = first; i < end; i++) {
        if (worth_telling(queues->lanes[i], request->peer)) {
            lane_head_encode(&queues->lanes[i]->head, &answer);
            buffer_put_u64(&answer, queues->lanes[i]->totals.digest);
        }
    }
    request_answer(request, &answer);
}

/* The topic has an item for each lane: its id, which is also its position, and a fingerprint. */

static uint64_t fingerprint_of(const struct lane *lane)
{
    return queue_mix(lane->head.id + lane->head.term, lane->totals.digest);
}

static void topic_summarize(void *context, struct peer *peer, struct range range,
                            struct summary parts[RANGE_PARTS])
{
    const struct queues *queues = context;

    for (size_t i = 0; i < queues->lane_count; i++) {
        const struct lane *lane = queues->lanes[i];
        if (range_has(range, lane->head.id) && worth_telling(lane, peer)) {
            struct summary *part = &parts[range_part(range, lane->head.id)];
            part->count++;
            part->fingerprint += fingerprint_of(lane);
        }
    }
}

static void topic_list(void *context, struct exchange *exchange, struct range range)
{
    const struct queues *queues = context;
    uint8_t item[16];

    for (size_t i = 0; i < queues->lane_count; i++) {
        const struct lane *lane = queues->lanes[i];
        if (range_has(range, lane->head.id) && worth_telling(lane, exchange_peer(exchange))) {
            store_u64(item, lane->head.id);
            store_u64(item + 8, fingerprint_of(lane));
            exchange_item(exchange, slice_of(item, sizeof item));
        }
    }
}

static void topic_learn(void *context, struct exchange *exchange, struct slice item)
{
    struct queues *queues = context;
    struct reader reader = reader_of(item);
    const struct lane *lane = lane_find(queues, read_u64(&reader));
    struct contact *contact = contact_of(queues, exchange_peer(exchange));

    if ((lane == NULL || lane_quiet(lane)) && contact->round == NULL &&
        env_now_ms(queues->node->env) >= contact->rested_ms)
        make_due(contact);
}

/* Nothing is wanted or given through the topic. */
static void topic_serve(UNUSED void *context, UNUSED struct exchange *exchange,
                        UNUSED struct slice want)
{
}

static void topic_accept(UNUSED void *context, UNUSED struct peer *peer, UNUSED struct slice data,
                         struct completion completion)
{
    complete_with(completion, EBADMSG, "messages do not travel by gossip");
}

void catch_up_open(struct queues *queues)
{
    queues->topic = (struct topic){
        .id = TOPIC_MESSAGES,
        .name = "queues",
        .context = queues,
        .summarize = topic_summarize,
        .list = topic_list,
        .learn = topic_learn,
        .serve = topic_serve,
        .accept = topic_accept,
    };
    gossip_register(queues->node, &queues->topic);
    net_handle(queues->node, ROUTE_LANES, serve_lanes, queues);
    pull_open(queues);
}
