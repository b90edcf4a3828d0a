#include "daemon/server_private.h"

#include <stdio.h>

#define TLS_RECORD_SIZE (16 * KIB)
#define STREAM_WINDOW (256 * KIB)

static void add_header(struct evhttp_request *request, const char *name, const char *value)
{
    if (value != NULL)
        evhttp_add_header(evhttp_request_get_output_headers(request), name, value);
}

static bool wants_no_body(const struct evhttp_request *request)
{
    return evhttp_request_get_command(request) == EVHTTP_REQ_HEAD;
}

static void free_body(UNUSED const void *data, UNUSED size_t size, void *owned)
{
    free(owned);
}

/* Each piece of the output would be a TLS record and a packet of its own. */
static void gather_output(struct connection *connection)
{
    if (connection->server->tls != NULL && connection->unsent <= TLS_RECORD_SIZE)
        evbuffer_pullup(bufferevent_get_output(connection->socket), -1);
}

void connection_reply(struct connection *connection, int status, const char *content_type,
                      struct buffer *body)
{
    struct evhttp_request *request = connection->request;
    struct buffer owned = buffer_take(body);
    char size[24];

    connection_release(connection, PHASE_SENDING);
    if (connection->socket == NULL) {
        buffer_free(&owned);
        return;
    }
    add_header(request, "Content-Type", content_type);
    add_header(request, "WWW-Authenticate", status == 401 ? "Bearer" : NULL);
    if (wants_no_body(request)) {
        snprintf(size, sizeof size, "%zu", owned.size);
        add_header(request, "Content-Length", size);
    }
    if (owned.size == 0 || wants_no_body(request) || status == HTTP_NOCONTENT ||
        status == HTTP_NOTMODIFIED)
        buffer_free(&owned);
    else if (evbuffer_add_reference(evhttp_request_get_output_buffer(request), owned.data,
                                    owned.size, free_body, owned.data) != 0)
        must_exist(NULL);
    evhttp_send_reply(request, status, NULL, NULL);
    gather_output(connection);
    server_shed_output(connection->server, connection);
}

void connection_reply_error(struct connection *connection, const struct error *err)
{
    struct buffer body = {0};

    http_print_json(http_error_json(err), &body);
    connection_reply(connection, http_status_of(err->code), JSON_TYPE, &body);
}

void connection_stream_begin(struct connection *connection, const char *content_type,
                             struct http_stream stream)
{
    connection->stream = stream;
    connection->stream_written = false;
    connection->stream_told = false;
    connection->stream_over = wants_no_body(connection->request) || connection->server->stopped;
    connection_release(connection, PHASE_STREAMING);
    connection_want_attention(connection);
    if (connection->socket == NULL)
        return;
    add_header(connection->request, "Content-Type", content_type);
    add_header(connection->request, "Cache-Control", "no-store");
    evhttp_send_reply_start(connection->request, HTTP_OK, NULL);
}

bool connection_stream_write(struct connection *connection, struct slice data)
{
    if (connection->socket == NULL || connection->doomed || wants_no_body(connection->request))
        return false;
    connection->stream_written = true;
    if (data.size == 0) {
        connection_want_attention(connection);
    } else {
        struct evbuffer *chunk = must_exist(evbuffer_new());
        if (evbuffer_add(chunk, data.data, data.size) != 0)
            must_exist(NULL);
        evhttp_send_reply_chunk(connection->request, chunk);
        evbuffer_free(chunk);
        gather_output(connection);
        server_shed_output(connection->server, connection);
    }
    return connection->unsent < STREAM_WINDOW;
}

void connection_stream_end(struct connection *connection, bool whole)
{
    struct evhttp_request *request = connection->request;

    if (!whole) {
        connection_release(connection, PHASE_BREAKING);
        return;
    }
    const bool chunked =
        evhttp_find_header(evhttp_request_get_output_headers(request), "Transfer-Encoding") != NULL;
    connection_release(connection,
                       chunked || connection->unsent > 0 ? PHASE_SENDING : PHASE_READING);
    if (connection->socket != NULL)
        evhttp_send_reply_end(request);
}

void connection_tell_stream(struct connection *connection)
{
    const struct http_stream stream = connection->stream;

    if (connection->phase != PHASE_STREAMING || connection->stream_told)
        return;
    if (connection->socket == NULL || connection->stream_over) {
        connection->stream_told = true;
        if (stream.closed != NULL)
            stream.closed(stream.context);
    } else if (connection->stream_written && connection->unsent == 0) {
        connection->stream_written = false;
        if (stream.drained != NULL)
            stream.drained(stream.context);
    }
}
