#include "daemon/server_private.h"

#include "daemon/loop.h"

#include <event2/bufferevent_ssl.h>
#include <event2/listener.h>

enum {
    SWEEP_INTERVAL_MS = 1000,
    STRANGERS_MAX = 128,
    STRANGER_TIME_MS = 10000,
    CROWDED_STRANGER_TIME_MS = 1000,
    IDLE_TIME_MS = 120000,
    STALL_TIME_MS = 60000,
    REQUEST_TIME_MS = 600000,
    LINGER_TIME_MS = 5000,
};

static bool crowded(const struct server *server)
{
    return server->stranger_count >= STRANGERS_MAX;
}

/* While it does not accept, callers wait in the kernel's queue and cost nothing here. */
void server_review_listening(struct server *server)
{
    for (size_t i = 0; i < server->listener_count; i++) {
        struct evconnlistener *listener = evhttp_bound_socket_get_listener(server->listeners[i]);
        if (server->stopped || crowded(server))
            evconnlistener_disable(listener);
        else
            evconnlistener_enable(listener);
    }
}

/* Out of descriptors, libevent would try again without pause. The next sweep resumes. */
static void on_accept_error(struct evconnlistener *listener, UNUSED void *context)
{
    evconnlistener_disable(listener);
}

/* libevent's own timeouts restart with every byte, and end streams whose reader has nothing to say.
 */
static bool overdue(const struct connection *connection, uint64_t now_ms, bool is_crowded)
{
    const uint64_t age_ms = now_ms - connection->phase_ms;
    const uint64_t quiet_ms = now_ms - connection->progress_ms;

    if (connection->phase == PHASE_LINGERING)
        return age_ms > (is_crowded ? CROWDED_STRANGER_TIME_MS : LINGER_TIME_MS);
    if (connection->server->tls == NULL || connection->phase == PHASE_HELD)
        return false;
    if (!connection->known)
        return age_ms > (is_crowded ? CROWDED_STRANGER_TIME_MS : STRANGER_TIME_MS);
    if (connection->phase != PHASE_READING)
        return connection->unsent > 0 && quiet_ms > STALL_TIME_MS;
    if (connection->received == 0)
        return quiet_ms > IDLE_TIME_MS;
    return age_ms > REQUEST_TIME_MS || (!connection->paused && quiet_ms > STALL_TIME_MS);
}

static void sweep(void *context)
{
    struct server *server = context;
    const uint64_t now_ms = env_now_ms(server->env);
    const bool is_crowded = crowded(server);

    list_each (at, &server->connections) {
        struct connection *connection = CONTAINER_OF(at, struct connection, link);
        if (connection->socket != NULL && overdue(connection, now_ms, is_crowded))
            connection_cut(connection);
    }
    server_review_listening(server);
    timer_start(server->env, &server->sweep, SWEEP_INTERVAL_MS, sweep, server);
}

void server_shed_output(struct server *server, const struct connection *writer)
{
    struct connection *slowest = NULL;

    if (server->output_size <= OUTPUT_BUDGET)
        return;
    list_each (at, &server->connections) {
        struct connection *connection = CONTAINER_OF(at, struct connection, link);
        if (connection != writer && !connection->doomed &&
            connection->unsent > SMALL_REQUEST_SIZE &&
            (slowest == NULL || connection->progress_ms < slowest->progress_ms))
            slowest = connection;
    }
    if (slowest != NULL)
        connection_cut(slowest);
}

/* Never returns NULL, upon which libevent would serve the caller in plain text. */
static struct bufferevent *on_accept(struct event_base *base, void *context)
{
    struct server *server = context;
    struct bufferevent *socket = NULL;

    if (server->tls == NULL) {
        socket = must_exist(bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE));
    } else {
        SSL *ssl = must_exist(SSL_new(server->tls));
        socket = must_exist(bufferevent_openssl_socket_new(base, -1, ssl, BUFFEREVENT_SSL_ACCEPTING,
                                                           BEV_OPT_CLOSE_ON_FREE));
        bufferevent_openssl_set_allow_dirty_shutdown(socket, 1);
        /* Without a high mark, libevent takes each TLS record in pieces of 4 KiB. */
        bufferevent_setwatermark(socket, EV_READ, 0, 4 * server->options.body_size_max);
    }
    bufferevent_set_max_single_write(socket, MIB);
    connection_new(server, socket);
    if (crowded(server))
        server_review_listening(server);
    return socket;
}

static void on_request(struct evhttp_request *request, void *context)
{
    struct server *server = context;
    const struct bufferevent *socket =
        evhttp_connection_get_bufferevent(evhttp_request_get_connection(request));
    const uintptr_t key = (uintptr_t)socket;

    connection_receive(map_get(&server->by_socket, KEY_OF(key)), request);
}

struct server *server_new(struct loop *loop, const struct server_options *options)
{
    struct server *server = allocate(sizeof *server);

    server->env = loop_env(loop);
    server->base = loop_base(loop);
    server->options = *options;
    server->http = must_exist(evhttp_new(server->base));
    evhttp_set_bevcb(server->http, on_accept, server);
    evhttp_set_gencb(server->http, on_request, server);
    evhttp_set_allowed_methods(server->http, UINT16_MAX);
    evhttp_set_default_content_type(server->http, NULL);
    evhttp_set_max_headers_size(server->http, (ev_ssize_t)HEADERS_SIZE_MAX);
    evhttp_set_max_body_size(server->http, (ev_ssize_t)options->body_size_max);
    return server;
}

void server_listen(struct server *server, struct listeners *listeners, SSL_CTX *tls)
{
    SSL_CTX_free(server->tls);
    server->tls = tls;
    while (listeners->count > 0) {
        struct evconnlistener *listener = must_exist(evconnlistener_new(
            server->base, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0,
            listeners->fds[--listeners->count]));
        evconnlistener_set_error_cb(listener, on_accept_error);
        server->listeners[server->listener_count++] =
            must_exist(evhttp_bind_listener(server->http, listener));
    }
    sweep(server);
}

void server_unlisten(struct server *server)
{
    while (server->listener_count > 0)
        evhttp_del_accept_socket(server->http, server->listeners[--server->listener_count]);
    list_each (at, &server->connections)
        connection_cut(CONTAINER_OF(at, struct connection, link));
    timer_stop(server->env, &server->sweep);
}

void server_stop(struct server *server)
{
    server->stopped = true;
    server_review_listening(server);
    list_each (at, &server->connections) {
        struct connection *connection = CONTAINER_OF(at, struct connection, link);
        connection->stream_over = true;
        connection_tell_stream(connection);
    }
}

bool server_sending(const struct server *server)
{
    return server->output_size > 0;
}

size_t server_connection_count(const struct server *server)
{
    return server->open_count;
}

void server_free(struct server *server)
{
    server->stopped = true;
    list_each (at, &server->connections)
        connection_free(CONTAINER_OF(at, struct connection, link));
    map_clear(&server->by_socket, NULL);
    timer_stop(server->env, &server->sweep);
    evhttp_free(server->http);
    SSL_CTX_free(server->tls);
    free(server);
}
