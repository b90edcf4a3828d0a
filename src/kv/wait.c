#include "src/kv/wait.h"

#include "src/kv/replica.h"

enum {
    WAITS_HERE_MAX = 1024,
    /* Each takes a connection to a peer. */
    WAITS_ELSEWHERE_MAX = 48,
};

struct waits {
    struct list here;
    size_t elsewhere;
};

struct wait {
    struct kv_key key;
    struct kv_mark mark;
    net_answered *arrived;
    void *context;
    bool reached;
    struct timer timer;
    struct link link;
};

static void wait_end(void *context)
{
    struct wait *wait = context;
    struct kv *kv = wait->key.store->kv;
    struct error err;

    list_remove(&kv->waits->here, &wait->link);
    timer_stop(kv->node->env, &wait->timer);
    error_set(&err, ETIMEDOUT, "the version has not arrived");
    wait->arrived(wait->context, cluster_self(kv->node), wait->reached ? NULL : &err,
                  slice_of(NULL, 0));
    free(wait);
}

static void wait_check(struct wait *wait, const struct kv_record *record)
{
    struct node *node = wait->key.store->kv->node;

    if (wait->reached || !kv_record_reflects(record, wait->mark))
        return;
    wait->reached = true;
    timer_start(node->env, &wait->timer, 0, wait_end, wait);
}

void waits_wake(const struct kv_key *key, const struct kv_record *record)
{
    list_each (at, &key->store->kv->waits->here) {
        struct wait *wait = CONTAINER_OF(at, struct wait, link);
        if (wait->key.position == key->position && wait->key.store == key->store)
            wait_check(wait, record);
    }
}

static void on_arrived_elsewhere(void *context, struct peer *peer, const struct error *err,
                                 struct slice answer)
{
    struct wait *wait = context;

    wait->key.store->kv->waits->elsewhere--;
    wait->arrived(wait->context, peer, err, answer);
    free(wait);
}

static void wait_elsewhere(struct wait *wait, struct peer *peer, uint64_t timeout_ms)
{
    struct kv *kv = wait->key.store->kv;
    struct buffer body = {0};

    kv_key_encode(&wait->key, &body);
    buffer_put_u64(&body, wait->mark.dot.actor);
    buffer_put_varint(&body, wait->mark.dot.counter);
    buffer_put_varint(&body, wait->mark.rank);
    buffer_put_varint(&body, timeout_ms);
    kv->waits->elsewhere++;
    net_call(kv->node, peer, "kv-wait", &body, timeout_ms + kv->node->config.ack_timeout_ms,
             on_arrived_elsewhere, wait);
}

int waits_start(const struct kv_key *key, struct kv_mark mark, struct peer *peer,
                uint64_t timeout_ms, net_answered *arrived, void *context, struct error *err)
{
    struct kv *kv = key->store->kv;
    struct copy copy = {0};
    int code = kv_store_check(key->store, err);

    if (code == 0 && (peer->self ? kv->waits->here.count >= WAITS_HERE_MAX
                                 : kv->waits->elsewhere >= WAITS_ELSEWHERE_MAX))
        code = error_set(err, EAGAIN, "too many clients are waiting for a version; try again");
    if (code == 0 && peer->self)
        code = replica_load(key, (struct kv_choice){0}, &copy, err);
    if (code != 0)
        return code;

    struct wait *wait = allocate(sizeof *wait);
    *wait = (struct wait){.key = *key, .mark = mark, .arrived = arrived, .context = context};
    if (!peer->self) {
        wait_elsewhere(wait, peer, timeout_ms);
        return 0;
    }
    list_append(&kv->waits->here, &wait->link);
    timer_start(kv->node->env, &wait->timer, timeout_ms, wait_end, wait);
    wait_check(wait, &copy.record);
    kv_record_free(&copy.record);
    return 0;
}

static void answer_peer(void *context, struct peer *peer UNUSED, const struct error *err,
                        struct slice answer UNUSED)
{
    complete(request_completion(context), err);
}

static void on_request(void *context, struct request *request)
{
    struct kv *kv = context;
    struct reader reader = reader_of(request->body);
    struct kv_key key;
    const bool known = kv_key_decode(&key, kv, &reader);
    struct kv_mark mark = {.dot.actor = read_u64(&reader)};
    struct error err;

    mark.dot.counter = read_varint(&reader);
    mark.rank = read_varint(&reader);
    const uint64_t timeout_ms = read_bounded(&reader, KV_WAIT_MAX_MS);
    if (!reader_done(&reader))
        request_refuse_malformed(request);
    else if (!known)
        complete_with(request_completion(request), EAGAIN, "the store is not known here");
    else if (waits_start(&key, mark, cluster_self(kv->node), timeout_ms, answer_peer, request,
                         &err))
        request_refuse(request, &err);
}

void waits_open(struct kv *kv)
{
    kv->waits = allocate(sizeof *kv->waits);
    net_handle(kv->node, "kv-wait", on_request, kv);
}

void waits_stop(struct kv *kv)
{
    list_each (at, &kv->waits->here)
        wait_end(CONTAINER_OF(at, struct wait, link));
}

void waits_close(struct kv *kv)
{
    free(kv->waits);
}
