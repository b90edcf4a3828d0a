/* A peer that only dials out keeps a poll open here. Calls to it leave as that poll's answer, and
 * their answers arrive as requests of its own. */
#include "src/cluster/private.h"

enum {
    RELAYED_CALLS_MAX = 16384,
    POLLS_MAX = 8,
    CALL_HEADER_SIZE_MAX = 96,
};

#define RELAY_QUEUE_SIZE_MAX (64 * MIB)

struct relayed_call {
    struct relay *relay;
    struct outgoing *outgoing;
    uint64_t number;
    bool sent;
    struct timer timeout;
    struct link link;
};

struct held_poll {
    struct relay *relay;
    struct request *request;
    uint64_t run;
    struct timer hold;
    struct link link;
};

struct relay {
    struct env *env;
    struct peer *peer;
    struct list queued; /* Of calls, as is `sent`. */
    struct list sent;
    size_t queued_size;
    uint64_t next_number;
    struct list polls;
    /* The newest poll, until it is used. The others are of a process that has died, or of a clone.
     */
    struct held_poll *current;
    struct timer flush;
};

static void poll_end(struct held_poll *poll, const struct error *err, struct buffer *answer)
{
    struct relay *relay = poll->relay;
    struct request *request = poll->request;

    if (relay->current == poll)
        relay->current = NULL;
    timer_stop(relay->env, &poll->hold);
    list_remove(&relay->polls, &poll->link);
    free(poll);
    if (err != NULL)
        request_refuse(request, err);
    else
        request_answer(request, answer);
}

static void call_unlist(struct relayed_call *call)
{
    list_remove(call->sent ? &call->relay->sent : &call->relay->queued, &call->link);
    if (!call->sent)
        call->relay->queued_size -= call->outgoing->body.size;
}

static void call_end(struct relayed_call *call, bool answered, const struct error *err,
                     struct slice answer)
{
    struct outgoing *outgoing = call->outgoing;

    timer_stop(call->relay->env, &call->timeout);
    call_unlist(call);
    free(call);
    outgoing->done(outgoing, answered, err, answer);
}

static void flush(void *context)
{
    struct relay *relay = context;
    struct buffer page = {0};

    if (relay->current == NULL || relay->queued.count == 0)
        return;
    list_each (at, &relay->queued) {
        struct relayed_call *call = CONTAINER_OF(at, struct relayed_call, link);
        if (page.size > 0 && page.size + call->outgoing->body.size > PAGE_SIZE_TARGET)
            break;
        buffer_put_u64(&page, call->number);
        buffer_put_sized(&page, slice_text(call->outgoing->route));
        buffer_put_sized(&page, call->outgoing->body);
        call_unlist(call);
        call->sent = true;
        list_append(&relay->sent, &call->link);
    }
    poll_end(relay->current, NULL, &page);
}

static void on_call_timeout(void *context)
{
    struct relayed_call *call = context;
    struct error err;

    error_set(&err, ETIMEDOUT, "node %s, which only dials out, did not answer in time",
              shown(call->relay->peer->name).text);
    call_end(call, false, &err, (struct slice){0});
}

int relay_send(struct peer *peer, struct outgoing *outgoing, struct error *err)
{
    struct relay *relay = peer->watch->relay;

    if (relay == NULL)
        return error_set(err, EHOSTUNREACH, "node %s only dials out, and has not called this one",
                         shown(peer->name).text);
    if (outgoing->body.size > MESSAGE_SIZE_MAX - CALL_HEADER_SIZE_MAX)
        return error_set(err, EMSGSIZE, "the request is too large to relay");
    if (relay->queued.count + relay->sent.count >= RELAYED_CALLS_MAX ||
        relay->queued_size + outgoing->body.size > RELAY_QUEUE_SIZE_MAX)
        return error_set(err, EHOSTUNREACH, "too many requests are waiting for node %s",
                         shown(peer->name).text);

    struct relayed_call *call = allocate(sizeof *call);
    *call = (struct relayed_call){
        .relay = relay,
        .outgoing = outgoing,
        .number = relay->next_number++,
    };
    list_append(&relay->queued, &call->link);
    relay->queued_size += outgoing->body.size;
    timer_start(relay->env, &call->timeout, outgoing->timeout_ms, on_call_timeout, call);
    /* The calls of one turn of the loop share a poll. */
    if (!timer_running(&relay->flush))
        timer_start(relay->env, &relay->flush, 0, flush, relay);
    return 0;
}

static void on_hold_over(void *context)
{
    poll_end(context, NULL, NULL);
}

static struct relay *relay_of(struct peer *peer)
{
    struct env *env = peer->watch->cluster->node->env;

    if (peer->watch->relay == NULL) {
        peer->watch->relay = allocate(sizeof *peer->watch->relay);
        /* A late reply to an earlier process must match no call of this one. */
        *peer->watch->relay =
            (struct relay){.env = env, .peer = peer, .next_number = env_random_u64(env)};
    }
    return peer->watch->relay;
}

static void on_poll(void *context UNUSED, struct request *request)
{
    static const struct error crowded = {EBUSY, "the node has too many polls open here"};
    struct reader reader = reader_of(request->body);
    const uint64_t run = read_u64(&reader);
    const uint64_t hold_ms = read_varint(&reader);
    struct peer *peer = request->peer;

    if (reader.failed) {
        request_refuse_malformed(request);
        return;
    }
    struct relay *relay = relay_of(peer);
    if (relay->current != NULL && relay->current->run == run)
        poll_end(relay->current, NULL, NULL);
    if (relay->polls.count >= POLLS_MAX)
        poll_end(CONTAINER_OF(relay->polls.first, struct held_poll, link), &crowded, NULL);

    struct held_poll *poll = allocate(sizeof *poll);
    *poll = (struct held_poll){.relay = relay, .request = request, .run = run};
    list_append(&relay->polls, &poll->link);
    timer_start(relay->env, &poll->hold, MIN(hold_ms, POLL_HOLD_MS_MAX), on_hold_over, poll);
    relay->current = poll;
    flush(relay);
    /* Its first poll is what makes the peer usable. */
    liveness_requested(peer);
}

static struct relayed_call *find_sent(const struct relay *relay, uint64_t number)
{
    list_each (at, &relay->sent) {
        struct relayed_call *call = CONTAINER_OF(at, struct relayed_call, link);
        if (call->number == number)
            return call;
    }
    return NULL;
}

static void on_reply(void *context UNUSED, struct request *request)
{
    const struct relay *relay = request->peer->watch->relay;
    struct reader reader = reader_of(request->body);
    const uint64_t number = read_u64(&reader);
    const int code = (int)read_bounded(&reader, UINT8_MAX);
    const struct slice content = read_sized(&reader, MESSAGE_SIZE_MAX);

    if (reader.failed) {
        request_refuse_malformed(request);
        return;
    }
    struct relayed_call *call = relay != NULL ? find_sent(relay, number) : NULL;
    if (call != NULL && code == 0) {
        call_end(call, true, NULL, content);
    } else if (call != NULL) {
        struct buffer text = {0};
        struct error err;
        text_escape(slice_part(content, 0, MIN(content.size, sizeof err.text)), &text);
        error_set(&err, code, "%s", buffer_text(&text));
        buffer_free(&text);
        call_end(call, true, &err, (struct slice){0});
    }
    request_answer(request, NULL);
}

void relay_drop(struct peer *peer, const struct error *err)
{
    struct relay *relay = peer->watch->relay;
    struct error failure;

    if (relay == NULL)
        return;
    error_set(&failure, peer->standing == STANDING_GONE ? EHOSTUNREACH : ECANCELED, "%s",
              err->text);
    timer_stop(relay->env, &relay->flush);
    list_each (at, &relay->polls)
        poll_end(CONTAINER_OF(at, struct held_poll, link), err, NULL);
    list_each (at, &relay->sent)
        call_end(CONTAINER_OF(at, struct relayed_call, link), false, &failure, (struct slice){0});
    list_each (at, &relay->queued)
        call_end(CONTAINER_OF(at, struct relayed_call, link), false, &failure, (struct slice){0});
}

void relay_open(struct cluster *cluster)
{
    net_handle(cluster->node, POLL_ROUTE, on_poll, NULL);
    net_handle(cluster->node, REPLY_ROUTE, on_reply, NULL);
}
