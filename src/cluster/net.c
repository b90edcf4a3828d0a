#include "src/cluster/private.h"

#include <string.h>

struct route {
    const char *name;
    void (*handler)(void *context, struct request *request);
    void *context;
};

struct net {
    struct map routes;
    struct traffic *traffic;
    size_t traffic_count;
};

void net_handle(struct node *node, const char *route,
                void (*handler)(void *context, struct request *request), void *context)
{
    const struct route entry = {route, handler, context};

    free(map_remove(&node->net->routes, slice_text(route)));
    map_put(&node->net->routes, slice_text(route), duplicate(&entry, sizeof entry));
}

const char *net_route_at(const struct node *node, size_t index)
{
    struct map_cursor cursor = {0};
    const struct route *route = map_next(&node->net->routes, &cursor);

    for (; route != NULL && index > 0; index--)
        route = map_next(&node->net->routes, &cursor);
    return route != NULL ? route->name : NULL;
}

void request_answer(struct request *request, struct buffer *answer)
{
    struct buffer empty = {0};

    request->finish(request, NULL, answer != NULL ? answer : &empty);
}

void request_refuse(struct request *request, const struct error *err)
{
    request->finish(request, err, NULL);
}

void request_refuse_malformed(struct request *request)
{
    struct error err;

    error_set(&err, EBADMSG, "the request for '%s' is malformed", shown(request->route).text);
    request_refuse(request, &err);
}

static void finish_request(void *context, const struct error *err)
{
    if (err != NULL)
        request_refuse(context, err);
    else
        request_answer(context, NULL);
}

struct completion request_completion(struct request *request)
{
    return (struct completion){finish_request, request};
}

static int check_sender(const struct node *node, const struct request *request, struct error *err)
{
    if (node->closing)
        return error_set(err, ESHUTDOWN, "the node is stopping");
    if (request->peer == NULL && strcmp(request->route, JOIN_ROUTE) != 0)
        return error_set(err, EACCES, "the caller is not a member of this cluster");
    if (request->peer != NULL && request->peer->self)
        return error_set(err, EACCES, "the caller has this node's own key");
    if (request->peer != NULL && request->peer->standing == STANDING_GONE)
        return error_set(err, EKEYREVOKED,
                         "this node has left the cluster or was removed; to join again, start "
                         "from a new store");
    if (request->body.size > MESSAGE_SIZE_MAX)
        return error_set(err, EMSGSIZE, "a request holds at most %zu bytes", MESSAGE_SIZE_MAX);
    return 0;
}

void net_receive(struct node *node, struct request *request)
{
    const struct route *route = map_get(&node->net->routes, slice_text(request->route));
    struct error err;

    request->peer = cluster_find(node, &request->from);
    if (check_sender(node, request, &err) != 0) {
        request_refuse(request, &err);
        return;
    }
    if (request->peer != NULL)
        liveness_requested(request->peer);
    if (route == NULL) {
        error_set(&err, ENOSYS, "this release has no route '%s'; upgrade the node",
                  shown(request->route).text);
        request_refuse(request, &err);
        return;
    }
    route->handler(route->context, request);
}

static struct traffic *traffic_of(struct net *net, const char *route)
{
    for (size_t i = 0; i < net->traffic_count; i++) {
        if (net->traffic[i].route == route || strcmp(net->traffic[i].route, route) == 0)
            return &net->traffic[i];
    }
    net->traffic = grow(net->traffic, net->traffic_count, sizeof *net->traffic);
    net->traffic[net->traffic_count] = (struct traffic){.route = route};
    return &net->traffic[net->traffic_count++];
}

size_t net_traffic(const struct node *node, const struct traffic **out)
{
    *out = node->net->traffic;
    return node->net->traffic_count;
}

static void call_end(struct call *call, const struct error *err, struct slice answer)
{
    call->answered(call->context, call->peer, err, answer);
    buffer_free(&call->body);
    free(call);
}

static void on_call_done(struct outgoing *outgoing, bool answered, const struct error *err,
                         struct slice answer)
{
    struct call *call = CONTAINER_OF(outgoing, struct call, outgoing);

    traffic_of(call->node->net, outgoing->route)->bytes_received += answer.size;
    liveness_called(call, answered, err);
    call_end(call, err, answer);
}

/* A call that cannot be made fails through a job, as that is later and is also drained. */
struct unsent {
    struct job job;
    struct call *call;
    struct error err;
};

static void on_unsent(struct job *job)
{
    struct unsent *unsent = CONTAINER_OF(job, struct unsent, job);

    call_end(unsent->call, &unsent->err, (struct slice){0});
    free(unsent);
}

static int call_send(struct call *call, struct error *err)
{
    struct peer *peer = call->peer;

    if (call->node->closing)
        return error_set(err, ECANCELED, "this node is stopping");
    if (call->body.size > MESSAGE_SIZE_MAX)
        return error_set(err, EMSGSIZE, "a request holds at most %zu bytes", MESSAGE_SIZE_MAX);
    if (peer->self || peer->standing == STANDING_GONE)
        return error_set(err, EHOSTUNREACH, "node %s is not a peer", shown(peer->name).text);
    if (peer->address[0] == '\0')
        return relay_send(peer, &call->outgoing, err);
    call->node->env->send(call->node->env, &call->outgoing);
    return 0;
}

void net_call(struct node *node, struct peer *peer, const char *route, struct buffer *body,
              uint64_t timeout_ms, net_answered *answered, void *context)
{
    /* The peer may move while the call is out, so it has its own copy of the address. */
    const size_t address_size = strlen(peer->address) + 1;
    struct call *call = allocate(sizeof *call + address_size);
    struct error err;

    memcpy(call->address, peer->address, address_size);
    call->node = node;
    call->peer = peer;
    call->body = body != NULL ? buffer_take(body) : (struct buffer){0};
    call->started_us = node->env->now_us(node->env);
    call->answered = answered;
    call->context = context;
    call->outgoing = (struct outgoing){
        .to = peer->id,
        .address = call->address,
        .route = route,
        .body = buffer_slice(&call->body),
        .timeout_ms = timeout_ms,
        .done = on_call_done,
    };
    if (call_send(call, &err) == 0) {
        struct traffic *traffic = traffic_of(node->net, route);
        traffic->requests++;
        traffic->bytes_sent += call->body.size;
        return;
    }
    struct unsent *unsent = allocate(sizeof *unsent);
    *unsent = (struct unsent){{.run = job_do_nothing, .done = on_unsent}, call, err};
    node->env->work(node->env, WORKER_CPU, &unsent->job);
}

struct telling {
    struct env *env;
    size_t waiting;
    struct timer patience;
    struct completion completion;
};

static void end_waiting(void *context)
{
    struct telling *telling = context;
    const struct completion completion = telling->completion;

    timer_stop(telling->env, &telling->patience);
    telling->completion = (struct completion){0};
    complete(completion, NULL);
}

static void telling_release(struct telling *telling)
{
    if (--telling->waiting == 0) {
        end_waiting(telling);
        free(telling);
    }
}

static void on_telling_answered(void *context, struct peer *peer UNUSED,
                                const struct error *err UNUSED, struct slice answer UNUSED)
{
    telling_release(context);
}

void net_tell_all(struct node *node, const char *route, struct slice news, uint64_t wait_ms,
                  struct completion completion)
{
    const struct peer_set *members = cluster_members(node);
    struct telling *telling = allocate(sizeof *telling);

    *telling = (struct telling){.env = node->env, .waiting = 1, .completion = completion};
    timer_start(node->env, &telling->patience, wait_ms, end_waiting, telling);
    for (size_t i = 0; i < members->count && !node->closing; i++) {
        struct peer *peer = members->peers[i];
        struct buffer body = {0};
        if (peer->self || !peer_usable(peer))
            continue;
        buffer_put_slice(&body, news);
        telling->waiting++;
        net_call(node, peer, route, &body, node->config.ack_timeout_ms, on_telling_answered,
                 telling);
    }
    telling_release(telling);
}

static int net_open(struct node *node, struct error *err UNUSED)
{
    node->net = allocate(sizeof *node->net);
    return 0;
}

static void net_close(struct node *node)
{
    map_clear(&node->net->routes, free);
    free(node->net->traffic);
    free(node->net);
    node->net = NULL;
}

const struct service net_service = {.open = net_open, .close = net_close};
