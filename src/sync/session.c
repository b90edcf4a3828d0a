#include "src/sync/session.h"

#include "src/cluster/net.h"
#include "src/sync/compare.h"

enum {
    /* Narrowing 64 bits takes 8 requests. Only a faulty peer gets near this. */
    REQUESTS_MAX = 24,
    /* After these, the next heartbeat goes on. */
    EXCHANGES_MAX = 1024,
    CALL_TIMEOUT_MS = 10000,
    TIMEOUT_DOUBLINGS_MAX = 5,
};

/* What the messages of one exchange did for one topic. */
struct progress {
    bool opened;
    bool moved; /* Data, either way. */
    bool cut;
    bool failed;
    uint64_t fingerprint;
    uint64_t opening_digest; /* Stands for the state of both sides at the start. */
    uint64_t data_digest;
};

struct session {
    struct partner *partner;
    struct exchange exchange;
    struct buffer answer;
    uint32_t exchanges;
    uint32_t requests; /* Of this exchange. */
    bool bulky;        /* The request under way, or its answer, may be a whole page. */
    uint64_t sent_ms;
    bool moved;
    bool by_set;
    struct range page; /* Of set comparison. */
    topic_mask dropped;
    struct progress now[TOPIC_ID_LIMIT];
    struct progress last_moved[TOPIC_ID_LIMIT];
};

static void open_exchange(struct session *session);
static void on_handled(struct exchange *exchange);

static void finish(struct session *session, const struct error *err)
{
    struct partner *partner = session->partner;
    const bool moved = session->moved;

    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++)
        turn_end(&partner->gossip->turns[id], partner->peer, true);
    free(session);
    partner_ended(partner, moved, err);
}

static void adjust_timeout(struct session *session, const struct error *err, struct slice answer)
{
    struct partner *partner = session->partner;
    const uint64_t took_ms = env_now_ms(partner->gossip->node->env) - session->sent_ms;

    if (!session->bulky)
        return;
    if (err != NULL && err->code == ETIMEDOUT)
        partner->timeouts = MIN(partner->timeouts + 1, TIMEOUT_DOUBLINGS_MAX);
    else if (err == NULL && took_ms < CALL_TIMEOUT_MS / 2 &&
             answer.size + partner->lent_bytes[true] >= PAGE_SIZE_TARGET)
        partner->timeouts = 0;
}

static void on_answer(void *context, struct peer *peer UNUSED, const struct error *err,
                      struct slice answer)
{
    struct session *session = context;
    struct error malformed;

    adjust_timeout(session, err, answer);
    if (err == NULL && message_check(answer, &malformed) != 0)
        err = &malformed;
    if (err != NULL) {
        finish(session, err);
        return;
    }
    buffer_put_slice(&session->answer, answer);
    session->exchange = partner_exchange(session->partner, true, on_handled);
    exchange_run(&session->exchange, buffer_slice(&session->answer));
}

static void send_reply(struct session *session)
{
    struct partner *partner = session->partner;
    struct exchange *exchange = &session->exchange;
    struct gossip *gossip = partner->gossip;

    session->bulky = session->by_set || exchange->want_count > 0 || exchange->given_bytes > 0;
    session->sent_ms = env_now_ms(gossip->node->env);
    session->requests++;
    gossip->counters.messages++;
    gossip->counters.data_bytes += exchange->given_bytes;
    gossip->counters.overhead_bytes += exchange->reply.size - exchange->given_bytes;
    partner_lend(partner, exchange);
    net_call(gossip->node, partner->peer, GOSSIP_ROUTE, &exchange->reply,
             (uint64_t)CALL_TIMEOUT_MS << (session->bulky ? partner->timeouts : 0), on_answer,
             session);
}

static void hear_opening_answer(struct session *session)
{
    struct partner *partner = session->partner;
    topic_mask equal = 0;

    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++) {
        const struct topic *topic = partner->gossip->topics[id];
        const struct outcome *outcome = &session->exchange.outcomes[id];
        struct progress *progress = &session->now[id];

        progress->opening_digest += outcome->control_digest;
        if (topic == NULL || (progress->opened && (outcome->same || !outcome->heard)))
            equal |= topic_bit(id);
        if (topic != NULL && topic->agreed != NULL && !topic->list_always && progress->opened &&
            outcome->same && compare_fingerprint(topic, partner->peer) == progress->fingerprint)
            topic->agreed(topic->context, partner->peer);
    }
    partner_agreed(partner, equal);
}

/* Whether the topic's data was news: neither side stood still, and the same did not come again. */
static bool got_further(const struct progress *now, const struct progress *last)
{
    return !last->moved ||
           (now->opening_digest != last->opening_digest && now->data_digest != last->data_digest);
}

/* Moves set comparison to its next page. False after the last. */
static bool turn_page(struct session *session)
{
    session->page.first = range_last(session->page) + 1;
    return session->page.first != 0;
}

/* Decides, at the end of an exchange, whether another follows at once. */
static bool goes_on(struct session *session)
{
    bool any_moved = false;
    bool again = false;

    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++)
        any_moved |= session->now[id].moved;
    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++) {
        const struct progress *now = &session->now[id];
        if (!now->opened)
            continue;
        /* It may have failed for want of what the catalogue has just brought. */
        if (now->failed && id > TOPIC_CATALOGUE && session->now[TOPIC_CATALOGUE].moved)
            continue;
        /* The others go on without it, so that it cannot fill every page. */
        if (now->failed || (now->moved && !got_further(now, &session->last_moved[id]))) {
            session->dropped |= topic_bit(id);
            continue;
        }
        if (now->moved) {
            session->last_moved[id] = *now;
            session->moved = true;
        }
        if ((now->cut && any_moved) || (now->moved && id <= TOPIC_CATALOGUE) ||
            (session->partner->gossip->topics[id]->list_always && turn_page(session)))
            again = true;
    }
    return again && session->exchanges < EXCHANGES_MAX;
}

static void on_handled(struct exchange *exchange)
{
    struct session *session = CONTAINER_OF(exchange, struct session, exchange);
    struct gossip *gossip = exchange->gossip;
    /* Wants are answered even with nothing, so that the peer's turn ends. */
    bool must_reply = exchange->reply.size > 1;

    gossip->counters.messages++;
    gossip->counters.data_bytes += exchange->received_bytes;
    gossip->counters.overhead_bytes += session->answer.size - exchange->received_bytes;
    buffer_free(&session->answer);
    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++) {
        const struct outcome *outcome = &exchange->outcomes[id];
        struct progress *progress = &session->now[id];
        progress->moved |= outcome->received || outcome->gave;
        progress->cut |= outcome->cut || outcome->peer_cut;
        progress->failed |= outcome->failed;
        progress->data_digest += outcome->data_digest;
        must_reply |= outcome->asked;
    }
    if (exchange->failure.code != 0)
        partner_blame(session->partner, &exchange->failure);
    if (session->requests == 1 && !gossip->node->closing)
        hear_opening_answer(session);
    if (must_reply && session->requests < REQUESTS_MAX && !gossip->node->closing) {
        send_reply(session);
        return;
    }
    buffer_free(&exchange->reply);
    if (goes_on(session) && !gossip->node->closing)
        open_exchange(session);
    else
        finish(session, NULL);
}

static bool opens(const struct session *session, const struct topic *topic)
{
    if (topic == NULL || (session->dropped & topic_bit(topic->id)) != 0)
        return false;
    return topic->list_always ? session->by_set : !(session->by_set && topic->id == TOPIC_SPANS);
}

static void open_exchange(struct session *session)
{
    struct partner *partner = session->partner;
    struct gossip *gossip = partner->gossip;
    struct exchange *exchange = &session->exchange;

    /* Only fingerprints can tell a waiter that nothing differs. */
    session->by_set = gossip->node->config.reconcile == RECONCILE_SET &&
                      gossip->topics[TOPIC_RECORD_SET] != NULL && partner->waiters.count == 0;
    *exchange = partner_exchange(partner, true, on_handled);
    exchange_begin(exchange);
    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++) {
        struct progress *progress = &session->now[id];
        *progress = (struct progress){.opened = opens(session, gossip->topics[id])};
        if (!progress->opened)
            continue;
        exchange_select(exchange, gossip->topics[id]);
        if (gossip->topics[id]->list_always)
            session->page = compare_open_listing(exchange, session->page);
        else
            progress->fingerprint = compare_open(exchange);
        progress->opening_digest = exchange->outcomes[id].control_digest;
    }
    session->exchanges++;
    session->requests = 0;
    gossip->counters.exchanges++;
    partner_opened(partner);
    send_reply(session);
}

void session_start(struct partner *partner)
{
    partner->session = allocate(sizeof *partner->session);
    partner->session->partner = partner;
    open_exchange(partner->session);
}
