/* From a client's request to its handler: the route, the query and the right of access. */
#include "daemon/http_private.h"

#include "daemon/metrics.h"
#include "daemon/routes.h"

#include <string.h>
#include <strings.h>

#define BEARER "Bearer "

enum {
    CLIENT_CONNECTIONS_MAX = 1024
};

static const struct {
    const char *name;
    unsigned commands;
} methods[] = {
    [HTTP_GET] = {"GET", EVHTTP_REQ_GET | EVHTTP_REQ_HEAD},
    [HTTP_POST] = {"POST", EVHTTP_REQ_POST},
    [HTTP_PUT] = {"PUT", EVHTTP_REQ_PUT},
    [HTTP_DELETE] = {"DELETE", EVHTTP_REQ_DELETE},
};

/* Adds the methods of the routes that match only by path to the bits of `allowed`. */
static const struct http_route *search(const struct http_route *table, unsigned command,
                                       const char *path, unsigned *allowed)
{
    for (const struct http_route *route = table; route->pattern != NULL; route++) {
        if (!url_match(route->pattern, path, NULL))
            continue;
        if ((methods[route->method].commands & command) != 0)
            return route;
        *allowed |= 1U << route->method;
    }
    return NULL;
}

static void refuse_method(struct http_request *request, unsigned allowed)
{
    struct buffer names = {0};
    struct error err;

    for (size_t i = 0; i < COUNT_OF(methods); i++)
        if ((allowed & 1U << i) != 0)
            buffer_print(&names, "%s%s", names.size > 0 ? ", " : "", methods[i].name);
    http_set_header(request, "Allow", buffer_text(&names));
    error_set(&err, EOPNOTSUPP, "this route takes only %s", buffer_text(&names));
    buffer_free(&names);
    http_reply_json(request, HTTP_BADMETHOD, http_error_json(&err));
}

/* If there is none, it replies and returns NULL. */
static const struct http_route *find_route(struct http_request *request, const char *path)
{
    const unsigned command = evhttp_request_get_command(connection_request(request->connection));
    unsigned allowed = 0;
    const struct http_route *route = search(metrics_routes, command, path, &allowed);

    for (size_t i = 0; route == NULL && api_tables[i] != NULL; i++)
        route = search(api_tables[i], command, path, &allowed);
    if (route != NULL)
        url_match(route->pattern, path, &request->parameters);
    else if (allowed != 0)
        refuse_method(request, allowed);
    else
        http_reply_failure(request, ENOENT, "there is no route %.200s", path);
    return route;
}

/* NULL unless the value of the Authorization header, which may be NULL, has one. */
static const char *bearer_token(const char *authorization)
{
    if (authorization == NULL)
        return NULL;
    authorization += strspn(authorization, " \t");
    if (strncasecmp(authorization, BEARER, strlen(BEARER)) != 0)
        return NULL;
    authorization += strlen(BEARER);
    return authorization + strspn(authorization, " \t");
}

static int authorize(struct daemon *daemon, const char *token, enum http_access access,
                     const char *name, struct error *err)
{
    if (access == ACCESS_OPEN)
        return 0;
    if (token == NULL)
        return error_set(err, EKEYREJECTED,
                         "a token is needed; make one with 'replfs token create' and send it as "
                         "'Authorization: Bearer TOKEN'");
    if (access != ACCESS_SOCKET)
        return api_authorize(daemon, token, access, name, err);
    const int code = api_authorize(daemon, token, ACCESS_TOKEN, "", err);
    return code != 0 ? code : error_set(err, EACCES, "only the store's socket serves this route");
}

static void dispatch(struct daemon *daemon, struct connection *connection, bool needs_token)
{
    const struct evhttp_request *http = connection_request(connection);
    const struct evhttp_uri *address = evhttp_request_get_evhttp_uri(http);
    const char *path = evhttp_uri_get_path(address);
    struct http_request *request = allocate(sizeof *request);
    struct error err;

    request->daemon = daemon;
    request->connection = connection;
    if (path == NULL || !url_well_formed(evhttp_request_get_uri(http))) {
        http_reply_failure(request, EINVAL, "the URL has a bad escape or a NUL; write %% as %%25");
        return;
    }
    const struct http_route *route = find_route(request, path);
    if (route == NULL)
        return;
    const char *name = request->parameters.count > 0 ? request->parameters.items[0].text : "";
    request->token = needs_token ? bearer_token(http_header(request, "Authorization")) : NULL;
    if ((needs_token && authorize(daemon, request->token, route->access, name, &err) != 0) ||
        url_parse_query(evhttp_uri_get_query(address), &request->query, &err) != 0)
        http_reply_error(request, &err);
    else
        route->handle(request);
}

static void handle_on_socket(void *daemon, struct connection *connection)
{
    dispatch(daemon, connection, false);
}

static void handle_on_api(void *daemon, struct connection *connection)
{
    dispatch(daemon, connection, true);
}

static int vouch(void *daemon, UNUSED const SSL *ssl, const char *authorization, struct error *err)
{
    return authorize(daemon, bearer_token(authorization), ACCESS_TOKEN, "", err);
}

struct server *http_socket_server_new(struct daemon *daemon)
{
    const struct server_options options = {.body_size_max = HTTP_BODY_SIZE_MAX,
                                           .connections_max = CLIENT_CONNECTIONS_MAX,
                                           .handle = handle_on_socket,
                                           .context = daemon};

    return server_new(daemon->loop, &options);
}

struct server *http_api_server_new(struct daemon *daemon)
{
    const struct server_options options = {.body_size_max = HTTP_BODY_SIZE_MAX,
                                           .connections_max = CLIENT_CONNECTIONS_MAX,
                                           .vouch = vouch,
                                           .handle = handle_on_api,
                                           .context = daemon};

    return server_new(daemon->loop, &options);
}
