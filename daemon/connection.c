#include "daemon/server_private.h"

#include "src/util/units.h"

#include <event2/bufferevent_ssl.h>
#include <poll.h>
#include <string.h>
#include <strings.h>
#include <sys/socket.h>

#define AUTHORIZATION "\nAuthorization:"

enum {
    STRANGER_LINES_MAX = 256
};

static void enter(struct connection *connection, enum phase phase)
{
    connection->phase = phase;
    connection->phase_ms = env_now_ms(connection->server->env);
    connection->progress_ms = connection->phase_ms;
}

void connection_want_attention(struct connection *connection)
{
    event_active(connection->attention, EV_TIMEOUT, 1);
}

void connection_cut(struct connection *connection)
{
    connection->doomed = true;
    connection_want_attention(connection);
}

void connection_refuse(struct connection *connection, const struct error *err)
{
    connection->refusal = *err;
    enter(connection, PHASE_REFUSING);
    connection_want_attention(connection);
}

static void set_known(struct connection *connection, bool known)
{
    struct server *server = connection->server;

    if (known == connection->known)
        return;
    connection->known = known;
    server->stranger_count += known ? SIZE_MAX : 1;
    server_review_listening(server);
}

/* Leaves the reason in `refusal` if the caller is a stranger. */
static void vouch(struct connection *connection, const char *authorization)
{
    const struct server_options *options = &connection->server->options;

    if (options->vouch != NULL)
        set_known(connection, options->vouch(options->context, connection_ssl(connection),
                                             authorization, &connection->refusal) == 0);
}

/* libevent shows no header before it has buffered the whole body, so this looks ahead for the one
 * that decides how much may be buffered. It grants nothing else. */
static void vouch_early(struct connection *connection, struct evbuffer *input)
{
    char head[HEADERS_SIZE_MAX + 2] = "\n";

    evbuffer_copyout(input, head + 1, HEADERS_SIZE_MAX);
    char *value = strcasestr(head, AUTHORIZATION);
    char *end = value != NULL ? strpbrk(value + 1, "\r\n") : NULL;
    if (end != NULL)
        *end = '\0';
    if (end != NULL || connection->refusal.code == 0)
        vouch(connection, end != NULL ? value + strlen(AUTHORIZATION) : NULL);
}

static void unpause(struct connection *connection)
{
    if (connection->paused)
        list_remove(&connection->server->paused, &connection->paused_link);
    connection->paused = false;
}

static void resume_readers(struct server *server)
{
    while (server->paused.count > 0 &&
           (server->input_size <= INPUT_BUDGET || server->favoured == NULL)) {
        struct connection *next =
            CONTAINER_OF(server->paused.first, struct connection, paused_link);
        if (server->input_size > INPUT_BUDGET)
            server->favoured = next;
        unpause(next);
        next->progress_ms = env_now_ms(server->env);
        bufferevent_enable(next->socket, EV_READ);
    }
}

static void keep_to_budget(struct connection *connection)
{
    struct server *server = connection->server;

    if (server->input_size <= INPUT_BUDGET || server->favoured == connection || connection->paused)
        return;
    if (server->favoured == NULL) {
        server->favoured = connection;
        return;
    }
    connection->paused = true;
    list_append(&server->paused, &connection->paused_link);
    bufferevent_disable(connection->socket, EV_READ);
}

/* Takes `*size` off the server's account. */
static void return_input(struct connection *connection, size_t *size)
{
    struct server *server = connection->server;

    server->input_size -= *size;
    *size = 0;
    unpause(connection);
    if (server->favoured == connection && connection->request_size == 0)
        server->favoured = NULL;
    resume_readers(server);
}

static void refuse_size(struct connection *connection)
{
    struct error err;

    error_set(&err, EMSGSIZE, "the request is larger than %s; send less at a time",
              format_size(connection->server->options.body_size_max).text);
    connection_refuse(connection, &err);
}

static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *context)
{
    struct connection *connection = context;
    struct server *server = connection->server;

    /* Each header line costs libevent a hundred bytes, however short it is. */
    if (change->n_deleted > 0 && !connection->known && connection->phase == PHASE_READING &&
        ++connection->lines > STRANGER_LINES_MAX)
        connection_cut(connection);
    if (change->n_added == 0 || connection->phase == PHASE_LINGERING)
        return;
    connection->received += change->n_added;
    server->input_size += change->n_added;
    if (connection->phase != PHASE_READING) {
        if (connection->received > (connection->known ? MIB : SMALL_REQUEST_SIZE) &&
            connection->phase != PHASE_REFUSING)
            connection_cut(connection);
        return;
    }
    connection->progress_ms = env_now_ms(server->env);
    if (connection->known && connection->received == change->n_added)
        connection->phase_ms = connection->progress_ms;
    if (!connection->known)
        vouch_early(connection, input);
    if (connection->received <= SMALL_REQUEST_SIZE)
        return;
    if (!connection->known)
        connection_refuse(connection, &connection->refusal);
    else if (connection->received > server->options.body_size_max + MIB)
        refuse_size(connection); /* libevent does not count the framing of chunks. */
    else
        keep_to_budget(connection);
}

static void on_output(struct evbuffer *output, UNUSED const struct evbuffer_cb_info *change,
                      void *context)
{
    struct connection *connection = context;
    struct server *server = connection->server;
    const size_t unsent = evbuffer_get_length(output);

    if (unsent < connection->unsent || connection->unsent == 0)
        connection->progress_ms = env_now_ms(server->env);
    server->output_size += unsent - connection->unsent;
    connection->unsent = unsent;
    if (connection->phase == PHASE_READING && unsent > 0) {
        connection->interjected = true;
        connection_want_attention(connection);
    } else if (connection->phase == PHASE_SENDING && unsent == 0) {
        enter(connection, PHASE_READING);
    } else if (connection->phase != PHASE_READING && unsent == 0) {
        connection_want_attention(connection);
    }
}

static void on_close(UNUSED struct evhttp_connection *http, void *context)
{
    struct connection *connection = context;
    struct server *server = connection->server;
    const uintptr_t key = (uintptr_t)connection->socket;

    /* libevent would free it under its handler. */
    if (connection->request != NULL)
        evhttp_request_own(connection->request);
    evbuffer_remove_cb(bufferevent_get_input(connection->socket), on_input, connection);
    evbuffer_remove_cb(bufferevent_get_output(connection->socket), on_output, connection);
    map_remove(&server->by_socket, KEY_OF(key));
    bufferevent_decref(connection->socket);
    connection->socket = NULL;
    connection->http = NULL;
    server->open_count--;
    server->output_size -= connection->unsent;
    connection->unsent = 0;
    set_known(connection, true);
    return_input(connection, &connection->received);
    connection_want_attention(connection);
}

/* libevent 2.1 names a connection only with its first request, and as its callbacks' argument. */
static void adopt(struct connection *connection)
{
    void *http = NULL;

    bufferevent_getcb(connection->socket, NULL, NULL, NULL, &http);
    connection->http = http;
    if (http != NULL)
        evhttp_connection_set_closecb(connection->http, on_close, connection);
    else
        on_close(NULL, connection);
}

/* libevent refuses a bad request in HTML, then hangs up on a caller that may still be sending. */
static void reword_interjection(struct connection *connection)
{
    struct evbuffer *output = bufferevent_get_output(connection->socket);
    char start[sizeof "HTTP/1.1 400"] = "";
    const char *status = start + strlen("HTTP/1.1 ");
    struct error err;

    evbuffer_unfreeze(output, 1);
    evbuffer_copyout(output, start, sizeof start - 1);
    if (status[0] != '4' && status[0] != '5')
        return;
    if (strcmp(status, "413") == 0) {
        refuse_size(connection);
    } else {
        error_set(&err, EBADMSG, "the request is not valid HTTP, or its headers exceed %s",
                  format_size(HEADERS_SIZE_MAX).text);
        connection_refuse(connection, &err);
    }
    evbuffer_drain(output, evbuffer_get_length(output));
}

static void discard_input(struct bufferevent *socket, UNUSED void *context)
{
    struct evbuffer *input = bufferevent_get_input(socket);

    evbuffer_drain(input, evbuffer_get_length(input));
}

static void on_refusal_sent(struct bufferevent *socket, UNUSED void *context)
{
    SSL *ssl = bufferevent_openssl_get_ssl(socket);

    if (ssl != NULL && SSL_is_init_finished(ssl))
        SSL_shutdown(ssl);
    shutdown(bufferevent_getfd(socket), SHUT_WR);
    bufferevent_disable(socket, EV_WRITE);
}

static void on_lingering_event(UNUSED struct bufferevent *socket, short what, void *context)
{
    if (what != BEV_EVENT_CONNECTED)
        connection_cut(context);
}

static void send_refusal(struct connection *connection)
{
    const int status = http_status_of(connection->refusal.code);
    struct buffer body = {0};
    struct buffer reply = {0};

    enter(connection, PHASE_LINGERING);
    bufferevent_setcb(connection->socket, discard_input, on_refusal_sent, on_lingering_event,
                      connection);
    discard_input(connection->socket, NULL);
    return_input(connection, &connection->received);
    http_print_json(http_error_json(&connection->refusal), &body);
    buffer_print(&reply,
                 "HTTP/1.1 %d Refused\r\n%sContent-Type: " JSON_TYPE "\r\nContent-Length: %zu\r\n"
                 "Connection: close\r\n\r\n%s",
                 status, status == 401 ? "WWW-Authenticate: Bearer\r\n" : "", body.size,
                 buffer_text(&body));
    bufferevent_write(connection->socket, reply.data, reply.size);
    bufferevent_enable(connection->socket, EV_READ | EV_WRITE);
    buffer_free(&body);
    buffer_free(&reply);
}

static void attend(UNUSED evutil_socket_t fd, UNUSED short what, void *context)
{
    struct connection *connection = context;

    if (connection->socket != NULL && connection->http == NULL)
        adopt(connection);
    if (connection->http != NULL && connection->interjected && connection->phase == PHASE_READING)
        reword_interjection(connection);
    connection->interjected = false;
    if (connection->http != NULL && connection->phase == PHASE_REFUSING)
        send_refusal(connection);
    if (connection->http != NULL &&
        (connection->doomed || (connection->phase == PHASE_BREAKING && connection->unsent == 0)))
        evhttp_connection_free(connection->http);
    connection_tell_stream(connection);
    if (connection->socket == NULL && connection->phase != PHASE_HELD &&
        connection->phase != PHASE_STREAMING)
        connection_free(connection);
}

struct connection *connection_new(struct server *server, struct bufferevent *socket)
{
    struct connection *connection = allocate(sizeof *connection);
    const uintptr_t key = (uintptr_t)socket;
    struct error err;

    connection->server = server;
    connection->socket = socket;
    connection->attention = must_exist(event_new(server->base, -1, 0, attend, connection));
    connection->known = server->options.vouch == NULL;
    enter(connection, PHASE_READING);
    bufferevent_incref(socket);
    must_exist(evbuffer_add_cb(bufferevent_get_input(socket), on_input, connection));
    must_exist(evbuffer_add_cb(bufferevent_get_output(socket), on_output, connection));
    list_append(&server->connections, &connection->link);
    map_put(&server->by_socket, KEY_OF(key), connection);
    server->stranger_count += !connection->known;
    if (++server->open_count > server->options.connections_max) {
        error_set(&err, EAGAIN, "the node already serves %zu connections; try again later",
                  server->options.connections_max);
        connection_refuse(connection, &err);
    }
    connection_want_attention(connection);
    return connection;
}

void connection_free(struct connection *connection)
{
    if (connection->socket != NULL && connection->http == NULL)
        adopt(connection);
    if (connection->http != NULL)
        evhttp_connection_free(connection->http);
    if (connection->request != NULL)
        evhttp_request_free(connection->request);
    list_remove(&connection->server->connections, &connection->link);
    event_free(connection->attention);
    free(connection);
}

void connection_receive(struct connection *connection, struct evhttp_request *request)
{
    struct server *server = connection->server;
    const size_t next_size = evbuffer_get_length(bufferevent_get_input(connection->socket));
    struct error err;

    connection->request = request;
    if (connection->doomed || connection->phase == PHASE_REFUSING)
        return;
    enter(connection, PHASE_HELD);
    unpause(connection);
    connection->request_size = connection->received - next_size;
    connection->received = next_size;
    connection->lines = 0;
    vouch(connection,
          evhttp_find_header(evhttp_request_get_input_headers(request), "Authorization"));
    connection->refusal.code = 0;
    if (server->stopped) {
        error_set(&err, ECANCELED, "the daemon is stopping");
        connection_reply_error(connection, &err);
    } else {
        server->options.handle(server->options.context, connection);
    }
}

void connection_release(struct connection *connection, enum phase next)
{
    enter(connection, next);
    return_input(connection, &connection->request_size);
    if (connection->socket == NULL || next == PHASE_BREAKING)
        connection_want_attention(connection);
    else if (next != PHASE_STREAMING)
        connection->request = NULL;
}

struct evhttp_request *connection_request(const struct connection *connection)
{
    return connection->request;
}

struct slice connection_body(const struct connection *connection)
{
    struct evbuffer *body = evhttp_request_get_input_buffer(connection->request);
    const size_t size = evbuffer_get_length(body);

    return size > 0 ? slice_of(must_exist(evbuffer_pullup(body, -1)), size) : slice_text("");
}

const SSL *connection_ssl(const struct connection *connection)
{
    return bufferevent_openssl_get_ssl(connection->socket);
}

/* libevent does not watch a connection while its request is held. */
bool connection_alive(const struct connection *connection)
{
    if (connection->socket == NULL || connection->doomed)
        return false;
    struct pollfd watch = {.fd = bufferevent_getfd(connection->socket), .events = POLLRDHUP};
    return poll(&watch, 1, 0) <= 0;
}
