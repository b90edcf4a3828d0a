/* What the route handlers share. */
#pragma once

#include "daemon/http.h"
#include "src/log/log.h"
#include "src/node/directory.h"

struct api {
    struct tokens *tokens;
};

/* What the route's {name} stands for. If there is none, these reply and return NULL. */
struct log *api_log(struct http_request *request);
const struct directory_type *api_directory(struct http_request *request);

/* Sets `key` to `bytes` as a string if they are UTF-8 without NUL, else KEY_base64 to them. */
void api_set_bytes(json_t *object, const char *key, struct slice bytes);
/* Orders an array of objects by their "name". */
void api_sort_by_name(json_t *array);
/* Replies with the error if there is one, else with `result`. Releases `result` either way. */
void api_reply(struct http_request *request, const struct error *err, json_t *result);
/* A completion that calls api_reply. `result` may be added to until then. */
struct completion api_reply_later(struct http_request *request, json_t *result);

/* For work that fills a buffer: `completion` replies with {key: text}, escaped as a name, or with
 * the error. */
struct text_reply {
    struct buffer text;
    struct completion completion;
    struct http_request *request;
    const char *key;
};

struct text_reply *api_reply_text(struct http_request *request, const char *key);

/* The body as a string that lasts as long as the request. */
const char *api_body_text(struct http_request *request);
/* A number, "majority" or "all" from the query. Leaves `out` as it is if the value is absent. */
int api_query_quorum(const struct http_request *request, const char *name, uint64_t *out,
                     struct error *err);
