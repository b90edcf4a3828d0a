#include "src/sync/partner.h"

#include "src/cluster/net.h"
#include "src/sync/session.h"

enum {
    CALL_BACKS_MAX = 4,
    PAUSE_MIN_MS = 10,
    PAUSE_MAX_MS = 500,
    /* An answer's arrival cannot be seen, unless another request follows it. */
    ANSWER_UNDER_WAY_MS = 2000,
};

#define LENT_BYTES_MAX (12 * MIB)
#define SMALL_PAGE_SIZE (128 * KIB)

/* A call of gossip_with. */
struct waiter {
    struct partner *partner;
    bool opened;          /* An opening has gone out since the call. */
    topic_mask differing; /* Not found equal since the call. */
    topic_mask unequal;   /* Those of them that the last answer found different. */
    bool answered;
    struct error failure;
    struct timer deadline;
    struct completion completion;
    struct link link;
};

struct partner *partner_of(struct gossip *gossip, struct peer *peer)
{
    struct partner *partner = map_get(&gossip->partners, KEY_OF(peer->index));

    if (partner == NULL) {
        partner = allocate(sizeof *partner);
        partner->gossip = gossip;
        partner->peer = peer;
        map_put(&gossip->partners, KEY_OF(peer->index), partner);
    }
    return partner;
}

bool partner_busy(const struct gossip *gossip, const struct peer *peer)
{
    const struct partner *partner = map_get(&gossip->partners, KEY_OF(peer->index));

    return partner != NULL && partner->session != NULL;
}

static struct env *env_of(const struct partner *partner)
{
    return partner->gossip->node->env;
}

void partner_start(struct partner *partner)
{
    if (partner->session != NULL || partner->gossip->node->closing)
        return;
    timer_stop(env_of(partner), &partner->start);
    partner->called_back = false;
    session_start(partner);
}

static void on_start(void *context)
{
    partner_start(context);
}

static void start_after(struct partner *partner, uint64_t delay_ms)
{
    if (partner->session == NULL && !partner->gossip->node->closing)
        timer_start(env_of(partner), &partner->start, delay_ms, on_start, partner);
}

void partner_call_back(struct partner *partner)
{
    if (partner->called_back || partner->call_backs == CALL_BACKS_MAX)
        return;
    partner->called_back = true;
    partner->call_backs++;
    start_after(partner, 0);
}

static void set_lent(struct partner *partner, bool initiator, size_t bytes)
{
    partner->gossip->lent_bytes += bytes - partner->lent_bytes[initiator];
    partner->lent_bytes[initiator] = bytes;
}

struct exchange partner_exchange(struct partner *partner, bool initiator,
                                 void (*done)(struct exchange *exchange))
{
    set_lent(partner, initiator, 0);
    return (struct exchange){
        .gossip = partner->gossip,
        .peer = partner->peer,
        .initiator = initiator,
        .page_size =
            partner->gossip->lent_bytes < LENT_BYTES_MAX ? PAGE_SIZE_TARGET : SMALL_PAGE_SIZE,
        .done = done,
    };
}

void partner_lend(struct partner *partner, const struct exchange *exchange)
{
    set_lent(partner, exchange->initiator, exchange->given_bytes);
    if (!exchange->initiator)
        partner->answered_ms = env_now_ms(env_of(partner));
}

static void waiter_finish(struct waiter *waiter, const struct error *err)
{
    const struct completion completion = waiter->completion;

    timer_stop(env_of(waiter->partner), &waiter->deadline);
    free(waiter);
    complete(completion, err);
}

static void finish_all(struct list waiters, const struct error *err)
{
    for (struct link *link = list_pop(&waiters); link != NULL; link = list_pop(&waiters))
        waiter_finish(CONTAINER_OF(link, struct waiter, link), err);
}

static void on_deadline(void *context)
{
    struct waiter *waiter = context;
    const struct gossip *gossip = waiter->partner->gossip;
    const topic_mask named = waiter->unequal != 0 ? waiter->unequal : waiter->differing;
    struct buffer text = {0};
    struct error err;

    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++) {
        if ((named & topic_bit(id)) != 0)
            buffer_print(&text, "%s%s", text.size > 0 ? ", " : "", gossip->topics[id]->name);
    }
    if (waiter->failure.code != 0)
        buffer_print(&text, " (%s)", waiter->failure.text);
    if (waiter->answered)
        error_set(&err, ETIMEDOUT, "still differs in %s", buffer_text(&text));
    else
        error_set(&err, ETIMEDOUT, "did not answer in time");
    buffer_free(&text);
    list_remove(&waiter->partner->waiters, &waiter->link);
    waiter_finish(waiter, &err);
}

void gossip_with(struct node *node, struct peer *peer, uint64_t timeout_ms,
                 struct completion completion)
{
    if (node->closing) {
        complete_with(completion, ECANCELED, "the node is stopping");
        return;
    }
    struct partner *partner = partner_of(node->gossip, peer);
    struct waiter *waiter = allocate(sizeof *waiter);

    waiter->partner = partner;
    waiter->completion = completion;
    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++) {
        if (node->gossip->topics[id] != NULL && !node->gossip->topics[id]->list_always)
            waiter->differing |= topic_bit(id);
    }
    list_append(&partner->waiters, &waiter->link);
    timer_start(node->env, &waiter->deadline, timeout_ms, on_deadline, waiter);
    partner->pause_ms = 0;
    start_after(partner, 0);
}

void partner_opened(struct partner *partner)
{
    list_each (at, &partner->waiters)
        CONTAINER_OF(at, struct waiter, link)->opened = true;
}

void partner_agreed(struct partner *partner, topic_mask topics)
{
    /* These say what the two share, so while they differ the others can be equal by omission. */
    const topic_mask basis = topic_bit(TOPIC_REGISTRY) | topic_bit(TOPIC_CATALOGUE);
    struct list finished = {0};

    list_each (at, &partner->waiters) {
        struct waiter *waiter = CONTAINER_OF(at, struct waiter, link);
        waiter->answered = true;
        if (!waiter->opened)
            continue;
        /* Each topic need be equal only once, or busy ones would seldom be so together. */
        waiter->differing &= ~((topics & basis) == basis ? topics : topics & basis);
        waiter->unequal = waiter->differing & ~topics;
        if (waiter->differing == 0) {
            list_remove(&partner->waiters, at);
            list_append(&finished, at);
        }
    }
    finish_all(finished, NULL);
}

void partner_blame(struct partner *partner, const struct error *err)
{
    list_each (at, &partner->waiters)
        CONTAINER_OF(at, struct waiter, link)->failure = *err;
}

void partner_ended(struct partner *partner, bool moved, const struct error *err)
{
    struct list failed = {0};

    partner->session = NULL;
    set_lent(partner, true, 0);
    list_each (at, &partner->waiters) {
        if (err != NULL && CONTAINER_OF(at, struct waiter, link)->opened) {
            list_remove(&partner->waiters, at);
            list_append(&failed, at);
        }
    }
    if (moved)
        partner->pause_ms = 0;
    if (partner->called_back || partner->waiters.count > 0)
        start_after(partner, partner->called_back ? 0 : partner->pause_ms);
    partner->pause_ms = MIN(MAX(partner->pause_ms * 2, PAUSE_MIN_MS), PAUSE_MAX_MS);
    finish_all(failed, err);
}

void partners_tidy(struct gossip *gossip)
{
    const uint64_t now_ms = env_now_ms(gossip->node->env);
    struct map_cursor cursor = {0};
    struct partner *partner;

    while ((partner = map_next(&gossip->partners, &cursor)) != NULL) {
        partner->call_backs = 0;
        if (now_ms - partner->answered_ms >= ANSWER_UNDER_WAY_MS)
            set_lent(partner, false, 0);
        if (partner->session == NULL && partner->waiters.count == 0 && partner->answering == 0 &&
            partner->timeouts == 0 && partner->lent_bytes[false] == 0 &&
            !timer_running(&partner->start))
            free(map_remove(&gossip->partners, KEY_OF(partner->peer->index)));
    }
}

void partners_stop(struct gossip *gossip)
{
    struct map_cursor cursor = {0};
    struct list waiters = {0};
    struct partner *partner;
    struct error err;

    while ((partner = map_next(&gossip->partners, &cursor)) != NULL) {
        timer_stop(gossip->node->env, &partner->start);
        while (partner->waiters.count > 0)
            list_append(&waiters, list_pop(&partner->waiters));
    }
    error_set(&err, ECANCELED, "the node is stopping");
    finish_all(waiters, &err);
}

void partners_free(struct gossip *gossip)
{
    map_clear(&gossip->partners, free);
}
