#include "daemon/http_private.h"

#include "src/util/units.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static void request_free(struct http_request *request)
{
    url_values_clear(&request->parameters);
    url_values_clear(&request->query);
    json_decref(request->json);
    for (size_t i = 0; i < request->allocation_count; i++)
        free(request->allocations[i]);
    free(request->allocations);
    free(request);
}

struct daemon *http_daemon(const struct http_request *request)
{
    return request->daemon;
}

struct node *http_node(const struct http_request *request)
{
    return request->daemon->node;
}

const char *http_parameter(const struct http_request *request, const char *name)
{
    return url_values_find(&request->parameters, name);
}

const char *http_query(const struct http_request *request, const char *name)
{
    return url_values_find(&request->query, name);
}

static int blame(int code, const char *name, struct error *err)
{
    return code != 0 && err != NULL ? error_wrap(err, "%s", name) : code;
}

int http_query_number(const struct http_request *request, const char *name, uint64_t min,
                      uint64_t max, uint64_t *out, struct error *err)
{
    const char *text = http_query(request, name);

    return text == NULL ? 0 : blame(parse_number(text, min, max, out, err), name, err);
}

int http_query_bool(const struct http_request *request, const char *name, bool *out,
                    struct error *err)
{
    const char *text = http_query(request, name);

    return text == NULL ? 0 : blame(parse_bool(text[0] != '\0' ? text : "1", out, err), name, err);
}

int http_query_duration(const struct http_request *request, const char *name, uint64_t *ms,
                        struct error *err)
{
    const char *text = http_query(request, name);

    return text == NULL ? 0 : blame(parse_duration(text, ms, err), name, err);
}

const char *http_header(const struct http_request *request, const char *name)
{
    return evhttp_find_header(
        evhttp_request_get_input_headers(connection_request(request->connection)), name);
}

struct slice http_body(const struct http_request *request)
{
    return connection_body(request->connection);
}

json_t *http_body_json(struct http_request *request, struct error *err)
{
    const struct slice body = http_body(request);
    json_error_t cause = {0};

    if (request->json != NULL)
        return request->json;
    json_t *value =
        body.size == 0 ? json_object() : json_loadb((const char *)body.data, body.size, 0, &cause);
    if (!json_is_object(value)) {
        error_set(err, EINVAL, "the body is not a JSON object%s%s", value == NULL ? ": " : "",
                  value == NULL ? cause.text : "");
        json_decref(value);
        return NULL;
    }
    request->json = value;
    return value;
}

const char *http_token(const struct http_request *request)
{
    return request->token;
}

bool http_connected(const struct http_request *request)
{
    return connection_alive(request->connection);
}

void *http_allocate(struct http_request *request, size_t size)
{
    request->allocations = grow(request->allocations, request->allocation_count, sizeof(void *));
    request->allocations[request->allocation_count] = allocate(size);
    return request->allocations[request->allocation_count++];
}

void http_set_header(struct http_request *request, const char *name, const char *value)
{
    json_t *harmless = json_sentence(value);

    evhttp_add_header(evhttp_request_get_output_headers(connection_request(request->connection)),
                      name, json_string_value(harmless));
    json_decref(harmless);
}

void http_reply_buffer(struct http_request *request, int status, const char *content_type,
                       struct buffer *body)
{
    connection_reply(request->connection, status, content_type, body);
    request_free(request);
}

void http_reply_json(struct http_request *request, int status, json_t *value)
{
    struct buffer body = {0};

    http_print_json(value, &body);
    http_reply_buffer(request, status, JSON_TYPE, &body);
}

void http_reply_bytes(struct http_request *request, int status, const char *content_type,
                      struct slice body)
{
    struct buffer copy = {0};

    buffer_put_slice(&copy, body);
    http_reply_buffer(request, status, content_type, &copy);
}

void http_reply_error(struct http_request *request, const struct error *err)
{
    connection_reply_error(request->connection, err);
    request_free(request);
}

void http_reply_failure(struct http_request *request, int code, const char *format, ...)
{
    struct error err = {.code = code};
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(err.text, sizeof err.text, format, arguments);
    va_end(arguments);
    http_reply_error(request, &err);
}

static void reply_with_outcome(void *request, const struct error *err)
{
    if (err != NULL)
        http_reply_error(request, err);
    else
        http_reply_json(request, HTTP_OK, json_object());
}

struct completion http_completion(struct http_request *request)
{
    return (struct completion){reply_with_outcome, request};
}

void http_stream_begin(struct http_request *request, const char *content_type,
                       struct http_stream stream)
{
    connection_stream_begin(request->connection, content_type, stream);
}

bool http_stream_write(struct http_request *request, struct slice data)
{
    return connection_stream_write(request->connection, data);
}

void http_stream_end(struct http_request *request, bool whole)
{
    connection_stream_end(request->connection, whole);
    request_free(request);
}
