/* HTTP for clients, as route handlers see it: one interface for the store's socket and api-listen.
 *
 * A request, and every string and slice that it gave out, lasts until the one call that ends it:
 * an http_reply_* function or http_stream_end. That call may come at any later time, also after the
 * client has gone, and must come before node_stop returns (a stream is told by `closed`). */
#pragma once

#include "daemon/daemon.h"
#include "daemon/refusal.h"

/* Larger bodies get 413. */
#define HTTP_BODY_SIZE_MAX (16 * MIB)

struct http_request;

enum http_method {
    HTTP_GET, /* Also serves HEAD. */
    HTTP_POST,
    HTTP_PUT,
    HTTP_DELETE,
};

/* Who may call a route on api-listen. Whoever can open the socket may call every route. */
enum http_access {
    ACCESS_SOCKET,  /* Nobody. */
    ACCESS_WRITE,   /* A write token for the directory that the first parameter names. */
    ACCESS_READ,    /* A token that may read that directory. */
    ACCESS_SUMMARY, /* The same without a log's seal: for what every member sees. */
    ACCESS_TOKEN,   /* Any valid token. */
    ACCESS_OPEN,    /* Anybody. */
};

/* In a pattern, {name} matches one non-empty path segment and a final {name...} all the rest:
 * "/v1/kv/{name}/{key...}". A table ends with a zeroed route. The first match wins. */
struct http_route {
    enum http_method method;
    const char *pattern;
    enum http_access access;
    void (*handle)(struct http_request *request);
};

/* Reading a request. Parameters and query values are percent-decoded; a request with a bad escape
 * or a NUL in either is refused before it reaches a handler. */

struct daemon *http_daemon(const struct http_request *request);
struct node *http_node(const struct http_request *request);
/* A parameter of the route's pattern. */
const char *http_parameter(const struct http_request *request, const char *name);
/* NULL if absent. "+" is a space. */
const char *http_query(const struct http_request *request, const char *name);
/* These leave `out` as it is if the value is absent, and name it in their errors. */
int http_query_number(const struct http_request *request, const char *name, uint64_t min,
                      uint64_t max, uint64_t *out, struct error *err);
int http_query_bool(const struct http_request *request, const char *name, bool *out,
                    struct error *err);
int http_query_duration(const struct http_request *request, const char *name, uint64_t *ms,
                        struct error *err);
/* NULL if absent. */
const char *http_header(const struct http_request *request, const char *name);
struct slice http_body(const struct http_request *request);
/* The body as a JSON object that the request owns; an empty body is an empty object. NULL, with
 * EINVAL, for anything else. */
json_t *http_body_json(struct http_request *request, struct error *err);
/* The bearer token; NULL if there is none or the request came by the socket. */
const char *http_token(const struct http_request *request);
/* False once the client has gone, so that long work can end early. It still has to reply. */
bool http_connected(const struct http_request *request);

/* `size` zeroed bytes that last as long as the request: a handler's state while it waits. */
void *http_allocate(struct http_request *request, size_t size) __attribute__((returns_nonnull));

/* Replying. */

/* Adds a header to the coming reply. Control characters in `value` are escaped as %XX. */
void http_set_header(struct http_request *request, const char *name, const char *value);
/* Takes the reference to `value`. */
void http_reply_json(struct http_request *request, int status, json_t *value);
/* Copies `body`. */
void http_reply_bytes(struct http_request *request, int status, const char *content_type,
                      struct slice body);
/* Takes the contents of `body`. */
void http_reply_buffer(struct http_request *request, int status, const char *content_type,
                       struct buffer *body);
/* {"error": text, "code": "ENOENT"}, with the status of http_status_of. */
void http_reply_error(struct http_request *request, const struct error *err);
void http_reply_failure(struct http_request *request, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
/* Replies with the error, or with 200 and {}. */
struct completion http_completion(struct http_request *request);

/* Streaming: a reply of status 200 and no set length, sent as fast as the client reads. Neither
 * callback is ever called from inside an http_* function, or after http_stream_end. */
struct http_stream {
    /* All that was written has been sent: write more. */
    void (*drained)(void *context);
    /* The client has gone or the daemon stops. Call http_stream_end, now or later. */
    void (*closed)(void *context);
    void *context;
};

void http_stream_begin(struct http_request *request, const char *content_type,
                       struct http_stream stream);
/* Copies all of `data`. False means enough is waiting: write no more until `drained`. */
bool http_stream_write(struct http_request *request, struct slice data);
/* Ends the request. Unless `whole`, the connection is cut once what was written has been sent, so
 * that the client sees a failure. */
void http_stream_end(struct http_request *request, bool whole);
