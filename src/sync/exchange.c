#include "src/sync/exchange.h"

#include "src/cluster/net.h"
#include "src/sync/compare.h"

#include <assert.h>
#include <xxhash.h>

enum {
    WANTS_MAX = 16384,
    GIVES_MAX = 16384,
    WARNING_INTERVAL_MS = 60000,
};

/* Data stops a mebibyte short of the limit, which lists and wants together never fill. */
#define DATA_END_MAX (MESSAGE_SIZE_MAX - MIB + KIB)
#define WANT_BYTES_MAX (384 * KIB)

struct peer *exchange_peer(const struct exchange *exchange)
{
    return exchange->peer;
}

struct outcome *exchange_outcome(struct exchange *exchange)
{
    return &exchange->outcomes[exchange->topic->id];
}

static struct turn *turn_of(const struct exchange *exchange)
{
    return &exchange->gossip->turns[exchange->topic->id];
}

/* Only the initiator decides whether to go on, so only it needs to recognise a repetition. */
static void digest_frame(struct exchange *exchange, uint8_t type, struct slice payload)
{
    struct outcome *outcome = exchange_outcome(exchange);

    if (exchange->initiator)
        *(type == FRAME_DATA ? &outcome->data_digest : &outcome->control_digest) +=
            XXH3_64bits_withSeed(payload.data, payload.size, type);
}

void exchange_put(struct exchange *exchange, enum frame_type type, struct slice payload)
{
    digest_frame(exchange, (uint8_t)type, payload);
    frame_put(&exchange->reply, type, exchange->topic->id, payload);
}

void exchange_want(struct exchange *exchange, struct slice want)
{
    struct outcome *outcome = exchange_outcome(exchange);
    const size_t before = exchange->reply.size;

    assert(want.size <= WANT_SIZE_MAX);
    if (exchange->want_count == WANTS_MAX || exchange->want_bytes + want.size > WANT_BYTES_MAX) {
        outcome->cut = true;
        return;
    }
    if (!outcome->wanted && !exchange->topic->list_always &&
        !turn_take(turn_of(exchange), exchange->peer, exchange->initiator))
        return;
    exchange_put(exchange, FRAME_WANT, want);
    outcome->wanted = true;
    exchange->want_count++;
    exchange->want_bytes += exchange->reply.size - before;
}

void exchange_more(struct exchange *exchange)
{
    exchange_outcome(exchange)->cut = true;
}

size_t exchange_room(struct exchange *exchange)
{
    /* However long the lists are, a reply takes some data, so that every exchange gets further. */
    const size_t used = MAX(exchange->given_bytes,
                            exchange->page_size < PAGE_SIZE_TARGET ? 0 : exchange->reply.size);

    if (used < exchange->page_size && exchange->give_count < GIVES_MAX)
        return exchange->page_size - used;
    exchange_more(exchange);
    return 0;
}

void exchange_give(struct exchange *exchange, struct slice data)
{
    if (exchange->reply.size + data.size > DATA_END_MAX || exchange->give_count > GIVES_MAX) {
        exchange_more(exchange);
        return;
    }
    exchange_put(exchange, FRAME_DATA, data);
    exchange_outcome(exchange)->gave = true;
    exchange->give_count++;
    exchange->given_bytes += data.size;
}

void exchange_serve(struct exchange *exchange, struct slice want)
{
    if (!exchange_outcome(exchange)->failed && exchange_room(exchange) > 0)
        exchange->topic->serve(exchange->topic->context, exchange, want);
}

static void warn_of_failure(struct exchange *exchange)
{
    struct env *env = exchange->gossip->node->env;
    uint64_t *quiet_until_ms = &exchange->gossip->quiet_until_ms[exchange->topic->id];

    if (exchange->gossip->node->closing || env_now_ms(env) < *quiet_until_ms)
        return;
    *quiet_until_ms = env_now_ms(env) + WARNING_INTERVAL_MS;
    env_note(env, LEVEL_WARNING, "cannot reconcile %s with %s: %s", exchange->topic->name,
             shown(exchange->peer->name).text, exchange->failure.text);
}

void exchange_fail(struct exchange *exchange, const struct error *err)
{
    if (exchange_outcome(exchange)->failed)
        return;
    exchange_outcome(exchange)->failed = true;
    exchange->failure = *err;
    if (!exchange->initiator)
        exchange_put(exchange, FRAME_FAILED, slice_text(err->text));
    warn_of_failure(exchange);
}

static void hear_failure(struct exchange *exchange, struct slice text)
{
    struct buffer escaped = {0};

    text_escape(text, &escaped);
    exchange_outcome(exchange)->failed = true;
    error_set(&exchange->failure, EIO, "it reports: %s", buffer_text(&escaped));
    buffer_free(&escaped);
}

static void handle_frame(struct exchange *exchange, const struct frame *frame)
{
    struct outcome *outcome = exchange_outcome(exchange);

    switch (frame->type) {
    case FRAME_SAME:
        outcome->same = exchange->initiator;
        break;
    case FRAME_WANT:
        outcome->asked = true;
        exchange_serve(exchange, frame->payload);
        break;
    case FRAME_MORE:
        outcome->peer_cut = true;
        break;
    case FRAME_FAILED:
        hear_failure(exchange, frame->payload);
        break;
    default:
        compare_frame(exchange, frame);
    }
}

static void settle_turn(struct exchange *exchange)
{
    const struct outcome *outcome = exchange_outcome(exchange);
    struct turn *turn = turn_of(exchange);

    if (outcome->wanted)
        return;
    if (outcome->received && outcome->peer_cut && !outcome->failed)
        turn_extend(turn, exchange->peer, exchange->initiator);
    else if (outcome->received || outcome->same || turn->awaited)
        turn_end(turn, exchange->peer, exchange->initiator);
}

/* The part of a topic's frames that comes after its data is on disk. */
static void answer_topic(struct exchange *exchange)
{
    struct outcome *outcome = exchange_outcome(exchange);
    struct reader frames = message_frames(exchange->message);
    struct frame frame;

    while (outcome->heard && !outcome->failed && frame_next(&frames, &frame)) {
        if (frame.topic == exchange->topic->id)
            handle_frame(exchange, &frame);
    }
    if (outcome->cut && (outcome->gave || !exchange->initiator))
        exchange_put(exchange, FRAME_MORE, (struct slice){0});
    settle_turn(exchange);
}

static void run_topics_from(struct exchange *exchange, size_t first_id);

static void on_accepted(void *context, const struct error *err)
{
    struct exchange *exchange = context;

    if (err != NULL)
        exchange_fail(exchange, err);
    if (--exchange->accepts_pending == 0) {
        answer_topic(exchange);
        run_topics_from(exchange, (size_t)exchange->topic->id + 1);
    }
}

/* Hands over all of the topic's data at once, so that it shares a commit. True if it is stored. */
static bool accept_topic(struct exchange *exchange)
{
    const struct topic *topic = exchange->topic;
    struct outcome *outcome = exchange_outcome(exchange);
    struct reader frames = message_frames(exchange->message);
    struct frame frame;

    exchange->accepts_pending = 1;
    while (frame_next(&frames, &frame)) {
        if (frame.topic != topic->id)
            continue;
        outcome->heard = true;
        digest_frame(exchange, frame.type, frame.payload);
        if (frame.type != FRAME_DATA || outcome->failed)
            continue;
        turn_pause(turn_of(exchange), exchange->peer, exchange->initiator);
        outcome->received = true;
        exchange->received_bytes += frame.payload.size;
        exchange->accepts_pending++;
        topic->accept(topic->context, exchange->peer, frame.payload,
                      (struct completion){on_accepted, exchange});
    }
    return --exchange->accepts_pending == 0;
}

void exchange_select(struct exchange *exchange, const struct topic *topic)
{
    exchange->topic = topic;
    exchange->item_count = 0;
    exchange->range_count = 0;
}

static void run_topics_from(struct exchange *exchange, size_t first_id)
{
    for (size_t id = first_id; id < TOPIC_ID_LIMIT && !exchange->gossip->node->closing; id++) {
        if (exchange->gossip->topics[id] == NULL)
            continue;
        exchange_select(exchange, exchange->gossip->topics[id]);
        if (!accept_topic(exchange))
            return;
        answer_topic(exchange);
    }
    exchange->done(exchange);
}

void exchange_begin(struct exchange *exchange)
{
    buffer_put_u8(&exchange->reply, GOSSIP_VERSION);
}

void exchange_run(struct exchange *exchange, struct slice message)
{
    exchange_begin(exchange);
    exchange->message = message;
    run_topics_from(exchange, 0);
}
