#include "src/cluster/courier.h"

#include "src/util/map.h"

#include <assert.h>

enum {
    PARCELS_PER_MESSAGE_MAX = 4096,
    /* This many messages leave without delay. Few, so that load makes them fuller. */
    PROMPT_MESSAGES = 1,
    /* More leave at intervals, so that a long link adds a fraction of its round trip. */
    MESSAGES_IN_FLIGHT_MAX = 24,
    INTERVALS_PER_ROUND_TRIP = 16,
    INTERVAL_MIN_MS = 5,
    UNHURRIED_INTERVAL_MS = 10,
    WAITING_PARCELS_MAX = 65536,
    ERRNO_MAX = 4095,
};

#define WAITING_BYTES_MAX (64 * MIB)

enum outcome {
    OUTCOME_ANSWERED,
    OUTCOME_REFUSED,
    OUTCOME_NO_ROOM, /* The answer did not fit beside the others: send the parcel again. */
};

/* What goes to one peer. */
struct lane {
    struct courier *courier;
    struct peer *peer;
    struct list waiting;
    size_t waiting_bytes;
    size_t hurried; /* Of those waiting. */
    size_t in_flight;
    uint64_t sent_ms;
    uint64_t heard_ms; /* Of the last answer, or of the first message after a pause. */
    struct timer timer;
    bool prompt; /* The timer runs with no delay. */
};

struct courier {
    struct node *node;
    const char *route;
    courier_handler *handler;
    void *context;
    struct map lanes; /* By peer index. */
};

struct message {
    struct lane *lane;
    struct list parcels;
};

struct arrival {
    struct delivery delivery;
    struct parcel *parcel; /* If this node sent it; otherwise the next is set. */
    struct consignment *together;
};

/* A received message. */
struct consignment {
    struct request *request;
    struct buffer answer;
    size_t unanswered;
    struct arrival arrivals[];
};

static void consignment_release(struct consignment *consignment)
{
    if (--consignment->unanswered > 0)
        return;
    request_answer(consignment->request, &consignment->answer);
    free(consignment);
}

static bool consignment_full(const struct consignment *consignment)
{
    return consignment->answer.size > PAGE_SIZE_TARGET;
}

static void finish(struct delivery *delivery, const struct error *err, struct slice answer)
{
    struct arrival *arrival = CONTAINER_OF(delivery, struct arrival, delivery);
    struct consignment *consignment = arrival->together;

    if (consignment == NULL) {
        arrival->parcel->done(arrival->parcel, delivery->peer, err, answer);
        free(arrival);
        return;
    }
    struct buffer *out = &consignment->answer;
    buffer_put_varint(out, (uint64_t)(arrival - consignment->arrivals));
    if (consignment_full(consignment)) {
        buffer_put_u8(out, OUTCOME_NO_ROOM);
    } else if (err != NULL) {
        buffer_put_u8(out, OUTCOME_REFUSED);
        buffer_put_varint(out, (uint64_t)err->code);
        buffer_put_sized(out, slice_text(err->text));
    } else {
        buffer_put_u8(out, OUTCOME_ANSWERED);
        buffer_put_sized(out, answer);
    }
    consignment_release(consignment);
}

void delivery_answer(struct delivery *delivery, struct slice answer)
{
    assert(answer.size <= PARCEL_SIZE_MAX);
    finish(delivery, NULL, answer);
}

void delivery_refuse(struct delivery *delivery, const struct error *err)
{
    finish(delivery, err, slice_of(NULL, 0));
}

static void on_request(void *context, struct request *request)
{
    const struct courier *courier = context;
    struct reader reader = reader_of(request->body);
    size_t count = 0;

    for (; reader_more(&reader) && count < PARCELS_PER_MESSAGE_MAX; count++)
        read_sized(&reader, PARCEL_SIZE_MAX);
    if (!reader_done(&reader)) {
        request_refuse_malformed(request);
        return;
    }
    struct consignment *consignment =
        allocate(sizeof *consignment + count * sizeof(struct arrival));
    consignment->request = request;
    consignment->unanswered = count + 1;
    reader = reader_of(request->body);
    for (size_t i = 0; i < count; i++) {
        struct arrival *arrival = &consignment->arrivals[i];
        arrival->together = consignment;
        arrival->delivery.peer = request->peer;
        arrival->delivery.body = read_sized(&reader, PARCEL_SIZE_MAX);
        /* It will be sent again, so the work for an answer would be thrown away. */
        if (consignment_full(consignment)) {
            buffer_put_varint(&consignment->answer, i);
            buffer_put_u8(&consignment->answer, OUTCOME_NO_ROOM);
            consignment->unanswered--;
        } else {
            courier->handler(courier->context, &arrival->delivery);
        }
    }
    consignment_release(consignment);
}

static void fail_all(struct list parcels, struct peer *peer, const struct error *err)
{
    for (struct link *link; (link = list_pop(&parcels)) != NULL;) {
        struct parcel *parcel = CONTAINER_OF(link, struct parcel, link);
        parcel->done(parcel, peer, err, slice_of(NULL, 0));
    }
}

static void dispatch(void *context);

static void schedule(struct lane *lane)
{
    struct env *env = lane->courier->node->env;

    if (lane->waiting.count == 0 || lane->in_flight >= MESSAGES_IN_FLIGHT_MAX || lane->prompt)
        return;
    const bool hurried = lane->hurried > 0 || lane->waiting_bytes >= PAGE_SIZE_TARGET;
    if (lane->in_flight < PROMPT_MESSAGES && hurried) {
        lane->prompt = true;
        timer_start(env, &lane->timer, 0, dispatch, lane);
    } else if (!timer_running(&lane->timer)) {
        const uint64_t rtt_ms = lane->peer->rtt_us / US_PER_MS;
        const uint64_t silent_ms = lane->in_flight > 0 ? env_now_ms(env) - lane->heard_ms : 0;
        /* Each further message may cost a connection, which is no help to a peer that is late. */
        const uint64_t interval_ms = MAX(hurried ? INTERVAL_MIN_MS : UNHURRIED_INTERVAL_MS,
                                         rtt_ms / INTERVALS_PER_ROUND_TRIP) +
                                     silent_ms - MIN(silent_ms, 2 * rtt_ms);
        const uint64_t passed_ms = env_now_ms(env) - lane->sent_ms;
        timer_start(env, &lane->timer, interval_ms - MIN(interval_ms, passed_ms), dispatch, lane);
    }
}

static void enqueue(struct lane *lane, struct parcel *parcel)
{
    list_append(&lane->waiting, &parcel->link);
    lane->waiting_bytes += parcel->body.size;
    lane->hurried += !parcel->unhurried;
}

static struct parcel *dequeue(struct lane *lane)
{
    struct parcel *parcel = CONTAINER_OF(list_pop(&lane->waiting), struct parcel, link);

    lane->waiting_bytes -= parcel->body.size;
    lane->hurried -= !parcel->unhurried;
    return parcel;
}

/* Completes the parcels that `answer` speaks of, and leaves the others in the message. */
static void distribute(struct message *message, struct slice answer)
{
    struct lane *lane = message->lane;
    struct parcel **parcels = allocate(message->parcels.count * sizeof(struct parcel *));
    struct reader reader = reader_of(answer);
    size_t count = 0;

    list_each (at, &message->parcels)
        parcels[count++] = CONTAINER_OF(at, struct parcel, link);
    while (reader_more(&reader)) {
        const size_t index = read_bounded(&reader, count - 1);
        const uint8_t outcome = read_u8(&reader);
        const int code = outcome == OUTCOME_REFUSED ? (int)read_bounded(&reader, ERRNO_MAX) : 0;
        const struct slice bytes =
            outcome == OUTCOME_NO_ROOM ? slice_of(NULL, 0) : read_sized(&reader, PARCEL_SIZE_MAX);
        struct parcel *parcel = parcels[index];
        if (reader.failed || parcel == NULL || outcome > OUTCOME_NO_ROOM)
            break;
        parcels[index] = NULL;
        if (outcome == OUTCOME_NO_ROOM && lane->courier->node->closing)
            continue;
        list_remove(&message->parcels, &parcel->link);
        if (outcome == OUTCOME_NO_ROOM) {
            enqueue(lane, parcel);
        } else if (outcome == OUTCOME_ANSWERED) {
            parcel->done(parcel, lane->peer, NULL, bytes);
        } else {
            struct error err;
            error_set(&err, code != 0 ? code : EIO, "%.*s", (int)bytes.size,
                      (const char *)bytes.data);
            parcel->done(parcel, lane->peer, &err, slice_of(NULL, 0));
        }
    }
    free(parcels);
}

static void on_answer(void *context, struct peer *peer, const struct error *err,
                      struct slice answer)
{
    struct message *message = context;
    struct lane *lane = message->lane;
    struct error unreadable;

    lane->in_flight--;
    lane->heard_ms = env_now_ms(lane->courier->node->env);
    if (err == NULL)
        distribute(message, answer);
    if (err == NULL && message->parcels.count > 0) {
        error_set(&unreadable, EBADMSG, "the answer of %s is incomplete", shown(peer->name).text);
        err = &unreadable;
    }
    fail_all(message->parcels, peer, err);
    free(message);
    schedule(lane);
}

static void deliver_here(struct lane *lane)
{
    for (size_t left = lane->waiting.count; left > 0; left--) {
        struct arrival *arrival = allocate(sizeof *arrival);
        arrival->parcel = dequeue(lane);
        arrival->delivery = (struct delivery){.peer = lane->peer, .body = arrival->parcel->body};
        lane->courier->handler(lane->courier->context, &arrival->delivery);
    }
}

static void send_message(struct lane *lane)
{
    struct node *node = lane->courier->node;
    const uint64_t now_ms = env_now_ms(node->env);
    struct list parcels = {0};
    struct list expired = {0};
    struct buffer body = {0};
    uint64_t due_ms = 0;

    while (lane->waiting.count > 0 && parcels.count < PARCELS_PER_MESSAGE_MAX &&
           body.size < PAGE_SIZE_TARGET) {
        struct parcel *parcel = dequeue(lane);
        list_append(parcel->due_ms > now_ms ? &parcels : &expired, &parcel->link);
        if (parcel->due_ms > now_ms)
            buffer_put_sized(&body, parcel->body);
        due_ms = MAX(due_ms, parcel->due_ms);
    }
    if (parcels.count > 0) {
        struct message *message = allocate(sizeof *message);
        *message = (struct message){.lane = lane, .parcels = parcels};
        if (lane->in_flight++ == 0)
            lane->heard_ms = now_ms;
        lane->sent_ms = now_ms;
        net_call(node, lane->peer, lane->courier->route, &body, due_ms - now_ms, on_answer,
                 message);
    }
    if (expired.count > 0) {
        struct error err;
        error_set(&err, ETIMEDOUT, "%s does not keep up", shown(lane->peer->name).text);
        fail_all(expired, lane->peer, &err);
    }
}

static void dispatch(void *context)
{
    struct lane *lane = context;

    lane->prompt = false;
    if (lane->peer->self)
        deliver_here(lane);
    else
        send_message(lane);
    schedule(lane);
}

int courier_send(struct courier *courier, struct peer *peer, struct parcel *parcel,
                 struct error *err)
{
    struct node *node = courier->node;
    struct lane *lane = map_get(&courier->lanes, KEY_OF(peer->index));

    assert(parcel->body.size <= PARCEL_SIZE_MAX);
    if (node->closing)
        return error_set(err, ECANCELED, "the daemon is stopping");
    if (lane == NULL) {
        lane = allocate(sizeof *lane);
        lane->courier = courier;
        lane->peer = peer;
        map_put(&courier->lanes, KEY_OF(peer->index), lane);
    }
    if (lane->waiting.count >= WAITING_PARCELS_MAX || lane->waiting_bytes >= WAITING_BYTES_MAX)
        return error_set(err, EBUSY, "too much is waiting for %s; try again",
                         shown(peer->name).text);
    parcel->due_ms = env_now_ms(node->env) + node->config.ack_timeout_ms;
    enqueue(lane, parcel);
    schedule(lane);
    return 0;
}

struct courier *courier_new(struct node *node, const char *route, courier_handler *handler,
                            void *context)
{
    struct courier *courier = allocate(sizeof *courier);

    *courier =
        (struct courier){.node = node, .route = route, .handler = handler, .context = context};
    net_handle(node, route, on_request, courier);
    return courier;
}

void courier_stop(struct courier *courier)
{
    struct map_cursor cursor = {0};
    struct error err;

    error_set(&err, ECANCELED, "the daemon is stopping");
    for (struct lane *lane; (lane = map_next(&courier->lanes, &cursor)) != NULL;) {
        timer_stop(courier->node->env, &lane->timer);
        lane->waiting_bytes = 0;
        lane->hurried = 0;
        fail_all(list_take(&lane->waiting), lane->peer, &err);
    }
}

void courier_free(struct courier *courier)
{
    if (courier == NULL)
        return;
    courier_stop(courier);
    map_clear(&courier->lanes, free);
    free(courier);
}
