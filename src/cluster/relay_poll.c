/* The end of the relay on a node that only dials out: it fetches its peers' requests by polling,
 * and sends each answer back as a request. */
#include "src/cluster/private.h"

#include <string.h>

enum {
    POLLS_OPEN_MAX = 4,
    REPLY_TIMEOUT_MS = 60000,
};

struct fetched {
    struct request request;
    struct node *node;
    struct peer *caller;
    uint64_t number;
    char route[ROUTE_SIZE_MAX + 1];
    uint8_t body[];
};

/* If a reply is lost, the caller times out as it would on any link. */
static void on_reply_sent(void *context UNUSED, struct peer *peer UNUSED,
                          const struct error *err UNUSED, struct slice answer UNUSED)
{
}

static void send_reply(struct request *request, const struct error *err, struct buffer *answer)
{
    struct fetched *fetched = CONTAINER_OF(request, struct fetched, request);
    struct buffer reply = {0};

    buffer_put_u64(&reply, fetched->number);
    buffer_put_varint(&reply, err != NULL ? (uint64_t)err->code : 0);
    buffer_put_sized(&reply, err != NULL ? slice_text(err->text) : buffer_slice(answer));
    if (answer != NULL)
        buffer_free(answer);
    net_call(fetched->node, fetched->caller, REPLY_ROUTE, &reply, REPLY_TIMEOUT_MS, on_reply_sent,
             NULL);
    free(fetched);
}

static void receive_next(struct node *node, struct peer *caller, struct reader *reader)
{
    const uint64_t number = read_u64(reader);
    const struct slice route = read_sized(reader, ROUTE_SIZE_MAX);
    const struct slice body = read_sized(reader, MESSAGE_SIZE_MAX);

    reader_require(reader, route.size > 0);
    if (reader->failed)
        return;
    struct fetched *fetched = allocate(sizeof *fetched + body.size);
    fetched->node = node;
    fetched->caller = caller;
    fetched->number = number;
    memcpy(fetched->route, route.data, route.size);
    if (body.size > 0)
        memcpy(fetched->body, body.data, body.size);
    fetched->request = (struct request){
        .from = caller->id,
        .route = fetched->route,
        .body = slice_of(fetched->body, body.size),
        .finish = send_reply,
    };
    net_receive(node, &fetched->request);
}

static void on_poll_answered(void *context, struct peer *peer, const struct error *err,
                             struct slice answer)
{
    struct reader reader = reader_of(answer);

    peer->watch->polls--;
    /* After a failure the next tick polls again. */
    if (err != NULL)
        return;
    relay_poll(peer, answer.size > 0);
    while (reader_more(&reader))
        receive_next(context, peer, &reader);
}

void relay_poll(struct peer *peer, bool afresh)
{
    const struct cluster *cluster = peer->watch->cluster;
    struct node *node = cluster->node;

    if (cluster->self->address[0] != '\0' || peer->self || node->closing ||
        peer->watch->polls >= (afresh ? POLLS_OPEN_MAX : 1) || !peer_usable(peer))
        return;

    const uint64_t hold_ms =
        MIN(node->config.suspect_after_ms * liveness_stretch(cluster), POLL_HOLD_MS_MAX);
    struct buffer body = {0};
    buffer_put_u64(&body, cluster->run);
    buffer_put_varint(&body, hold_ms);
    peer->watch->polls++;
    net_call(node, peer, POLL_ROUTE, &body, hold_ms + node->config.ack_timeout_ms, on_poll_answered,
             node);
}
