#include "src/kv/spread.h"

#include "src/kv/serve.h"

enum {
    UNCONFIRMED_MAX = 65536
};

struct unconfirmed {
    uint64_t id;
    struct kv_mark mark;
    struct link link;
};

static void unconfirmed_remove(struct kv *kv, struct unconfirmed *write)
{
    map_remove(&kv->unconfirmed, KEY_OF(write->id));
    list_remove(&kv->unconfirmed_order, &write->link);
    free(write);
}

static struct unconfirmed *unconfirmed_get(const struct kv_key *key)
{
    const uint64_t id = kv_key_id(key);

    return map_get(&key->store->kv->unconfirmed, KEY_OF(id));
}

static void unconfirmed_set(const struct kv_key *key, struct kv_mark mark)
{
    struct kv *kv = key->store->kv;
    struct unconfirmed *write = unconfirmed_get(key);

    if (write == NULL && kv->unconfirmed.count >= UNCONFIRMED_MAX)
        write = CONTAINER_OF(kv->unconfirmed_order.first, struct unconfirmed, link);
    if (write != NULL)
        unconfirmed_remove(kv, write);
    write = allocate(sizeof *write);
    write->id = kv_key_id(key);
    write->mark = mark;
    map_put(&kv->unconfirmed, KEY_OF(write->id), write);
    list_append(&kv->unconfirmed_order, &write->link);
}

struct kv_mark unconfirmed_find(const struct kv_key *key)
{
    const struct unconfirmed *write = unconfirmed_get(key);

    return write != NULL ? write->mark : (struct kv_mark){0};
}

void unconfirmed_forget(const struct kv_key *key, struct kv_mark mark)
{
    struct unconfirmed *write = unconfirmed_get(key);

    if (write != NULL && write->mark.dot.actor == mark.dot.actor &&
        write->mark.dot.counter == mark.dot.counter)
        unconfirmed_remove(key->store->kv, write);
}

void unconfirmed_free(struct kv *kv)
{
    map_clear(&kv->unconfirmed, free);
    kv->unconfirmed_order = (struct list){0};
}

struct spread {
    struct kv_key key;
    struct spreading options;
    struct completion completion;
    struct buffer body;
    size_t needed;
    struct peer_set sent;
    size_t calls;
    size_t stored;
    size_t holders_stored;
    bool finished;
    struct error failure;
    uint64_t due_ms;
    struct timer timer;
};

static int too_few(const struct kv_key *key, size_t count, size_t needed, struct error *err)
{
    return error_set(err, EHOSTUNREACH,
                     "too few nodes in reach to write %s: %zu, and acks is %zu; see 'replfs peers'",
                     kv_key_label(key).text, count, needed);
}

int spread_check(const struct kv_key *key, uint64_t acks, struct error *err)
{
    const size_t needed = placement_quorum(key->store, acks);
    struct peer_set targets = {0};

    placement_targets(key->store, partition_of(key->position), &targets);
    const size_t count = targets.count;
    peer_set_free(&targets);
    return count >= needed ? 0 : too_few(key, count, needed, err);
}

static void finish(struct spread *spread, const struct error *err)
{
    spread->finished = true;
    timer_stop(spread->key.store->kv->node->env, &spread->timer);
    if (err == NULL && spread->options.mark.rank != 0)
        unconfirmed_set(&spread->key, spread->options.mark);
    complete(spread->completion, err);
}

static void give_up(struct spread *spread)
{
    const bool closing = spread->key.store->kv->node->closing;
    struct error err = spread->failure;

    if (spread->calls > 0 || err.code == ETIMEDOUT)
        error_set(&err, ETIMEDOUT,
                  "only %zu of %zu nodes confirmed %s in time; the write may still spread",
                  spread->stored, spread->needed, kv_key_label(&spread->key).text);
    else if (err.code == ENOSPC || err.code == E2BIG || (err.code == ECANCELED && closing))
        error_wrap(&err, "cannot write %s", kv_key_label(&spread->key).text);
    else
        error_set(
            &err, EHOSTUNREACH,
            "too few nodes in reach: %zu of %zu stored %s, and the write may still spread: %s",
            spread->stored, spread->needed, kv_key_label(&spread->key).text, spread->failure.text);
    finish(spread, &err);
}

static void settle(struct spread *spread)
{
    struct kv_store *store = spread->key.store;

    if (!spread->finished && spread->stored >= spread->needed &&
        (spread->options.lender == NULL || spread->calls == 0))
        finish(spread, NULL);
    if (!spread->finished && spread->calls == 0)
        give_up(spread);
    if (spread->calls > 0)
        return;
    if (spread->holders_stored >=
        placement_holders(store, partition_of(spread->key.position)).count)
        unconfirmed_forget(&spread->key, spread->options.mark);
    peer_set_free(&spread->sent);
    buffer_free(&spread->body);
    free(spread);
}

static void on_answer(void *context, struct peer *peer, const struct error *err,
                      struct slice answer);

static void send_to(struct spread *spread, struct peer *peer)
{
    if (peer_set_has(&spread->sent, peer))
        return;
    peer_set_add(&spread->sent, peer);
    const bool surplus = spread->stored + spread->calls >= spread->needed;
    spread->calls += (surplus ? kv_call_unhurried : kv_call)(
                         spread->key.store->kv, ROUTE_WRITE, peer, buffer_slice(&spread->body),
                         on_answer, spread, &spread->failure) == 0;
}

/* Returns how long to wait for them. */
static uint64_t send_to_targets(struct spread *spread)
{
    struct peer_set targets = {0};

    placement_targets(spread->key.store, partition_of(spread->key.position), &targets);
    for (size_t i = 0; i < targets.count; i++)
        send_to(spread, targets.peers[i]);
    const uint64_t patience_ms = kv_patience_ms(&targets);
    peer_set_free(&targets);
    return patience_ms;
}

static void on_answer(void *context, struct peer *peer, const struct error *err,
                      struct slice answer)
{
    struct spread *spread = context;

    spread->calls--;
    if (peer == spread->options.lender)
        spread->options.lender = NULL;
    if (err == NULL) {
        spread->stored++;
        const uint8_t standing = answer.size > 0 ? answer.data[0] : 0;
        spread->holders_stored += (standing & ANSWER_HOLDER) != 0;
        if ((standing & ANSWER_UNSEEN) != 0 && spread->options.unseen != NULL && !spread->finished)
            *spread->options.unseen = true;
    } else {
        spread->failure = *err;
        send_to_targets(spread);
    }
    settle(spread);
}

static void on_impatience(void *context)
{
    struct spread *spread = context;
    struct env *env = spread->key.store->kv->node->env;

    spread->options.lender = NULL;
    if (spread->stored < spread->needed && env_now_ms(env) >= spread->due_ms)
        give_up(spread);
    else
        timer_start(env, &spread->timer, send_to_targets(spread), on_impatience, spread);
    settle(spread);
}

void spread(const struct kv_key *key, const struct kv_record *record, struct spreading options,
            struct completion completion)
{
    struct node *node = key->store->kv->node;
    struct spread *spread = allocate(sizeof *spread);

    spread->key = *key;
    spread->options = options;
    spread->completion = completion;
    spread->needed = placement_quorum(key->store, options.acks);
    spread->due_ms = env_now_ms(node->env) + node->config.ack_timeout_ms;
    kv_change_encode(OPERATION_MERGE, key, record, (struct kv_choice){.budget = PARCEL_VALUES_MAX},
                     NULL, &spread->body);
    if (options.lender != NULL)
        send_to(spread, options.lender);
    timer_start(node->env, &spread->timer, send_to_targets(spread), on_impatience, spread);
    settle(spread);
}
