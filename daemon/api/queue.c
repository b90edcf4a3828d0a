/* Queues over HTTP. A token lets a client produce; consuming needs the socket, so that the token of
 * a device cannot read or delete what others sent. */
#include "src/queue/queue.h"

#include "daemon/api/api.h"
#include "daemon/api/tables.h"
#include "src/util/units.h"

#include <inttypes.h>
#include <string.h>

enum {
    CLAIM_COUNT_MAX = 10000,
    CLAIM_BYTES_TARGET = 4 * 1024 * 1024,
    CLAIM_WAIT_MAX_MS = 10 * 60 * 1000,
    LIST_COUNT_MAX = 100000,
};

struct posted {
    struct http_request *request;
    struct queue_receipt receipt;
};

struct claim {
    struct http_request *request;
    struct queue *queue;
    uint64_t max;
    uint64_t lease_ms;
    uint64_t wait_ms;
    bool raw;
    json_t *messages; /* If not raw. */
    struct buffer frames;
    uint64_t count;
    size_t size;
    struct queue_watcher watcher;
    struct timer timer;
};

struct acknowledgement {
    struct http_request *request;
    size_t found;
    bool counted;
    bool committed;
    struct error err;
};

/* Replies and returns NULL if there is none. */
static struct queue *queue_named(struct http_request *request)
{
    struct error err;
    struct queue *queue = queue_find(http_node(request), http_parameter(request, "name"), &err);

    if (queue == NULL)
        http_reply_error(request, &err);
    return queue;
}

static json_t *json_id(struct message_id id)
{
    return json_string_nocheck(message_id_format(id).text);
}

static void on_posted(void *context, const struct error *err)
{
    const struct posted *posted = context;
    json_t *result = must_exist(json_object());

    if (posted->receipt.count > 0)
        json_object_set_new_nocheck(result, "id", json_id(posted->receipt.first));
    json_object_set_new_nocheck(result, "count", json_count(posted->receipt.count));
    api_reply(posted->request, err, result);
}

static void handle_post(struct http_request *request)
{
    struct queue *queue = queue_named(request);
    bool lines = false;
    struct error err;

    if (queue == NULL)
        return;
    if (http_query_bool(request, "lines", &lines, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    struct posted *posted = http_allocate(request, sizeof *posted);
    posted->request = request;
    queue_put(queue, http_body(request), lines ? PUT_LINES : PUT_WHOLE, &posted->receipt,
              (struct completion){on_posted, posted});
}

static json_t *json_message(const struct queue_item *item)
{
    json_t *message = must_exist(json_object());

    json_object_set_new_nocheck(message, "id", json_id(item->id));
    json_object_set_new_nocheck(message, "attempt", json_count(item->failed_attempts + 1));
    api_set_bytes(message, "body", item->body);
    return message;
}

static bool take_message(void *context, const struct queue_item *item)
{
    struct claim *claim = context;

    if (claim->count == claim->max || claim->size >= CLAIM_BYTES_TARGET)
        return false;
    if (claim->raw) {
        buffer_print(&claim->frames, "%s %" PRIu64 " %zu\n", message_id_format(item->id).text,
                     item->failed_attempts + 1, item->body.size);
        buffer_put_slice(&claim->frames, item->body);
    } else {
        json_array_append_new(claim->messages, json_message(item));
    }
    claim->count++;
    claim->size += item->body.size;
    return true;
}

static void claim_end(struct claim *claim, const struct error *err)
{
    timer_stop(queue_node(claim->queue)->env, &claim->timer);
    queue_unwatch(claim->queue, &claim->watcher);
    if (claim->raw && err == NULL) {
        json_decref(claim->messages);
        http_reply_buffer(claim->request, 200, "application/octet-stream", &claim->frames);
        return;
    }
    api_reply(claim->request, err,
              must_exist(json_pack("{s:o, s:o}", "lease_ms", json_count(claim->lease_ms),
                                   "messages", claim->messages)));
}

static void on_waited(void *claim)
{
    claim_end(claim, NULL);
}

/* Whether it has replied. */
static bool claim_try(struct claim *claim)
{
    struct error err;

    if (!http_connected(claim->request)) {
        claim_end(claim, NULL);
        return true;
    }
    const int code = queue_claim(claim->queue, claim->lease_ms, take_message, claim, &err);
    const bool has_messages = claim->count > 0;
    if (has_messages || code != 0)
        claim_end(claim, has_messages ? NULL : &err);
    return has_messages || code != 0;
}

static void on_queue_changed(struct queue_watcher *watcher)
{
    claim_try(CONTAINER_OF(watcher, struct claim, watcher));
}

static void claim_begin(void *context, UNUSED const struct error *never)
{
    struct claim *claim = context;

    claim->messages = must_exist(json_array());
    claim->watcher.changed = on_queue_changed;
    queue_watch(claim->queue, &claim->watcher);
    if (!claim_try(claim))
        timer_start(queue_node(claim->queue)->env, &claim->timer, claim->wait_ms, on_waited, claim);
}

static void handle_claim(struct http_request *request)
{
    struct queue *queue = queue_named(request);
    struct error err;

    if (queue == NULL)
        return;
    struct claim *claim = http_allocate(request, sizeof *claim);
    *claim = (struct claim){
        .request = request, .queue = queue, .max = 1, .lease_ms = queue_policy(queue)->lease_ms};
    if (http_query_number(request, "max", 1, CLAIM_COUNT_MAX, &claim->max, &err) != 0 ||
        http_query_bool(request, "raw", &claim->raw, &err) != 0 ||
        http_query_duration(request, "wait", &claim->wait_ms, &err) != 0 ||
        http_query_duration(request, "lease", &claim->lease_ms, &err) != 0)
        http_reply_error(request, &err);
    else if (claim->wait_ms > CLAIM_WAIT_MAX_MS || claim->lease_ms == 0)
        http_reply_failure(request, EINVAL, "wait is at most %s, and lease at least 1ms",
                           format_duration(CLAIM_WAIT_MAX_MS).text);
    else
        queue_await(queue, (struct completion){claim_begin, claim});
}

/* The array `key` of the body. Replies and returns NULL if there is none. */
static const json_t *body_list(struct http_request *request, const char *key)
{
    struct error err;
    const json_t *body = http_body_json(request, &err);
    const json_t *list = json_object_get(body, key);

    if (body == NULL)
        http_reply_error(request, &err);
    else if (!json_is_array(list) || json_array_size(list) > LIST_COUNT_MAX)
        http_reply_failure(request, EINVAL, "the body needs \"%s\", an array of at most %d", key,
                           LIST_COUNT_MAX);
    else
        return list;
    return NULL;
}

/* Replies and returns false if `text` is no id. */
static bool read_id(struct http_request *request, const char *text, struct message_id *out)
{
    if (text != NULL && message_id_parse(text, out))
        return true;
    http_reply_failure(request, EINVAL, "'%.80s' is not the id of a message",
                       shown(text != NULL ? text : "").text);
    return false;
}

/* These two reply and return NULL if the body is wrong. */

static struct message_id *read_json_ids(struct http_request *request, size_t *count)
{
    const json_t *list = body_list(request, "ids");

    if (list == NULL)
        return NULL;
    struct message_id *ids = http_allocate(request, json_array_size(list) * sizeof *ids);
    for (; *count < json_array_size(list); ++*count) {
        if (!read_id(request, json_string_value(json_array_get(list, *count)), &ids[*count]))
            return NULL;
    }
    return ids;
}

static struct message_id *read_raw_ids(struct http_request *request, size_t *count)
{
    const struct slice body = http_body(request);
    const size_t room = body.size / MESSAGE_ID_LENGTH + 1;
    char *rest = http_allocate(request, body.size + 1);
    struct message_id *ids = http_allocate(request, MIN(room, LIST_COUNT_MAX) * sizeof *ids);

    memcpy(rest, body.data, body.size);
    for (const char *word; (word = strsep(&rest, " \r\n")) != NULL;) {
        if (word[0] != '\0' && *count == LIST_COUNT_MAX) {
            http_reply_failure(request, EINVAL, "send at most %d ids at a time", LIST_COUNT_MAX);
            return NULL;
        }
        if (word[0] != '\0' && !read_id(request, word, &ids[(*count)++]))
            return NULL;
    }
    return ids;
}

static void reply_found(struct http_request *request, const struct error *err, size_t found)
{
    api_reply(request, err, must_exist(json_pack("{s:o}", "found", json_count(found))));
}

static void reply_if_acknowledged(struct acknowledgement *acknowledgement)
{
    if (acknowledgement->counted && acknowledgement->committed)
        reply_found(acknowledgement->request,
                    acknowledgement->err.code != 0 ? &acknowledgement->err : NULL,
                    acknowledgement->found);
}

static void on_acknowledged(void *context, const struct error *err)
{
    struct acknowledgement *acknowledgement = context;

    if (err != NULL)
        acknowledgement->err = *err;
    acknowledgement->committed = true;
    reply_if_acknowledged(acknowledgement);
}

static void handle_acks(struct http_request *request)
{
    struct queue *queue = queue_named(request);
    size_t count = 0;
    bool raw = false;
    struct error err;

    if (queue == NULL)
        return;
    if (http_query_bool(request, "raw", &raw, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    const struct message_id *ids = (raw ? read_raw_ids : read_json_ids)(request, &count);
    if (ids == NULL)
        return;
    struct acknowledgement *acknowledgement = http_allocate(request, sizeof *acknowledgement);
    acknowledgement->request = request;
    acknowledgement->found =
        queue_acknowledge(queue, ids, count, (struct completion){on_acknowledged, acknowledgement});
    acknowledgement->counted = true;
    reply_if_acknowledged(acknowledgement);
}

typedef int claim_change(struct queue *queue, struct message_id id, uint64_t failed_attempts,
                         uint64_t duration_ms, struct error *err);

static void change_claims(struct http_request *request, struct queue *queue, claim_change *change,
                          const char *duration_name, uint64_t duration_ms)
{
    const json_t *list = body_list(request, "messages");
    struct message_id id;
    size_t found = 0;
    struct error err;

    if (list == NULL)
        return;
    if (http_query_duration(request, duration_name, &duration_ms, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    for (size_t i = 0; i < json_array_size(list); i++) {
        if (!read_id(request, json_string_value(json_object_get(json_array_get(list, i), "id")),
                     &id))
            return;
    }
    for (size_t i = 0; i < json_array_size(list); i++) {
        const json_t *message = json_array_get(list, i);
        const json_int_t attempt = json_integer_value(json_object_get(message, "attempt"));
        message_id_parse(json_string_value(json_object_get(message, "id")), &id);
        found += change(queue, id, attempt > 0 ? (uint64_t)attempt - 1 : QUEUE_ANY_ATTEMPT,
                        duration_ms, &err) == 0;
    }
    reply_found(request, NULL, found);
}

static void handle_releases(struct http_request *request)
{
    struct queue *queue = queue_named(request);

    if (queue != NULL)
        change_claims(request, queue, queue_release, "delay", 0);
}

static void handle_renewals(struct http_request *request)
{
    struct queue *queue = queue_named(request);

    if (queue != NULL)
        change_claims(request, queue, queue_renew, "lease", queue_policy(queue)->lease_ms);
}

const struct http_route queue_routes[] = {
    {HTTP_POST, "/v1/queues/{name}/messages", ACCESS_WRITE, handle_post},
    {HTTP_POST, "/v1/queues/{name}/claims", ACCESS_SOCKET, handle_claim},
    {HTTP_POST, "/v1/queues/{name}/acks", ACCESS_SOCKET, handle_acks},
    {HTTP_POST, "/v1/queues/{name}/releases", ACCESS_SOCKET, handle_releases},
    {HTTP_POST, "/v1/queues/{name}/renewals", ACCESS_SOCKET, handle_renewals},
    {0},
};
