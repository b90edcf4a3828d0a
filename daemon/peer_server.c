#include "daemon/peer_server.h"

#include "daemon/tls.h"
#include "src/cluster/net.h"

#include <string.h>

#define PATH_START "/peer/v"

enum {
    PEER_CONNECTIONS_MAX = 4096,
};

struct peer_request {
    struct request request;
    struct connection *connection;
};

static int vouch(void *context, const SSL *ssl, UNUSED const char *authorization, struct error *err)
{
    struct public_key key;
    const struct peer *peer = tls_proven_key(ssl, &key) ? cluster_find(context, &key) : NULL;

    if (peer == NULL || peer->standing == STANDING_GONE)
        return error_set(err, peer == NULL ? EACCES : EKEYREVOKED,
                         "only a member of this cluster may send so much");
    return 0;
}

static void finish(struct request *request, const struct error *err, struct buffer *answer)
{
    struct peer_request *held = CONTAINER_OF(request, struct peer_request, request);
    struct buffer none = {0};

    if (err != NULL)
        connection_reply_error(held->connection, err);
    else
        connection_reply(held->connection, HTTP_OK, NULL, answer != NULL ? answer : &none);
    free(held);
}

static int find_route(const struct evhttp_request *http, const char **route, struct error *err)
{
    const char *path = evhttp_request_get_uri(http);
    char *rest = NULL;

    if (strncmp(path, PATH_START, strlen(PATH_START)) != 0)
        return error_set(err, ENOENT, "this port is for peers; clients use api-listen");
    const char *digits = path + strlen(PATH_START);
    const unsigned long version = strtoul(digits, &rest, 10);
    if (digits[0] < '1' || digits[0] > '9' || rest[0] != '/' ||
        evhttp_request_get_command(http) != EVHTTP_REQ_POST)
        return error_set(err, EBADMSG, "a peer's request is POST " PATH_START "%d/ROUTE",
                         PROTOCOL_VERSION);
    if (version != PROTOCOL_VERSION)
        return error_set(err, EPROTONOSUPPORT,
                         "this node speaks version %d of the peer protocol, not %lu; upgrade it",
                         PROTOCOL_VERSION, version);
    *route = rest + 1;
    const size_t size = strspn(*route, "abcdefghijklmnopqrstuvwxyz-");
    if (size == 0 || size > ROUTE_SIZE_MAX || (*route)[size] != '\0')
        return error_set(err, ENOSYS, "a route is made of lower-case letters and dashes");
    return 0;
}

static void handle(void *context, struct connection *connection)
{
    struct request request = {.finish = finish};
    struct error err;
    const int code = tls_proven_key(connection_ssl(connection), &request.from)
                         ? find_route(connection_request(connection), &request.route, &err)
                         : error_set(&err, EACCES, "the caller has proved no key");

    if (code != 0) {
        connection_reply_error(connection, &err);
        return;
    }
    struct peer_request *held = allocate(sizeof *held);
    request.body = connection_body(connection);
    *held = (struct peer_request){request, connection};
    net_receive(context, &held->request);
}

struct server *peer_server_new(struct loop *loop, struct node *node)
{
    const struct server_options options = {.body_size_max = MESSAGE_SIZE_MAX,
                                           .connections_max = PEER_CONNECTIONS_MAX,
                                           .vouch = vouch,
                                           .handle = handle,
                                           .context = node};

    return server_new(loop, &options);
}
