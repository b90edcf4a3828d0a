#include "daemon/api/api.h"

#include "daemon/api/tables.h"
#include "daemon/api/tokens.h"
#include "daemon/routes.h"

#include <openssl/evp.h>
#include <string.h>

const struct http_route *const api_tables[] = {
    record_routes, follow_routes,    head_routes,   kv_routes,  queue_routes,
    status_routes, member_routes,    token_routes,  key_routes, history_routes,
    verify_routes, directory_routes, bundle_routes, NULL,
};

void api_open(struct daemon *daemon)
{
    daemon->api = allocate(sizeof *daemon->api);
    daemon->api->tokens = tokens_open(daemon->node);
}

void api_close(struct daemon *daemon)
{
    if (daemon->api == NULL)
        return;
    tokens_close(daemon->api->tokens);
    free(daemon->api);
    daemon->api = NULL;
}

int api_authorize(struct daemon *daemon, const char *token, enum http_access access,
                  const char *name, struct error *err)
{
    return tokens_check(daemon->api->tokens, token, access, name, err);
}

bool api_may_see(const struct http_request *request, const json_t *entry)
{
    const char *token = http_token(request);
    const char *escaped = json_string_value(json_object_get(entry, "name"));
    struct error err;

    if (token == NULL)
        return true;
    char *name = escaped != NULL ? text_unescaped(slice_text(escaped)) : NULL;
    const bool allowed =
        name != NULL && api_authorize(http_daemon(request), token, ACCESS_SUMMARY, name, &err) == 0;
    free(name);
    return allowed;
}

struct log *api_log(struct http_request *request)
{
    const char *name = http_parameter(request, "name");
    struct log *log = log_find(http_node(request), name);

    if (log != NULL)
        return log;
    if (directory_type_of(name)->kind != DIRECTORY_LOG)
        http_reply_failure(request, EINVAL, "'%s' is not a log, and this works on logs alone",
                           shown(name).text);
    else
        http_reply_failure(request, ENOENT, "there is no log '%s'; 'replfs status' lists them",
                           shown(name).text);
    return NULL;
}

const struct directory_type *api_directory(struct http_request *request)
{
    const char *name = http_parameter(request, "name");
    const struct directory_type *type = directory_type_of(name);

    if (type->exists(http_node(request), name))
        return type;
    http_reply_failure(request, ENOENT, "there is no '%s'; 'replfs status' lists what exists",
                       shown(name).text);
    return NULL;
}

void api_set_bytes(json_t *object, const char *key, struct slice bytes)
{
    struct buffer name = {0};
    struct buffer encoded = {0};
    json_t *text = NULL;

    if (bytes.size == 0)
        text = json_string("");
    else if (memchr(bytes.data, '\0', bytes.size) == NULL)
        text = json_stringn((const char *)bytes.data, bytes.size);
    if (text != NULL) {
        json_object_set_new(object, key, text);
        return;
    }
    uint8_t *digits = buffer_reserve(&encoded, (bytes.size + 2) / 3 * 4 + 1);
    const size_t size = (size_t)EVP_EncodeBlock(digits, bytes.data, (int)bytes.size);
    buffer_print(&name, "%s_base64", key);
    json_object_set_new(object, buffer_text(&name),
                        must_exist(json_stringn_nocheck((const char *)digits, size)));
    buffer_free(&name);
    buffer_free(&encoded);
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(json_string_value(json_object_get(*(json_t *const *)a, "name")),
                  json_string_value(json_object_get(*(json_t *const *)b, "name")));
}

void api_sort_by_name(json_t *array)
{
    const size_t count = json_array_size(array);
    json_t **objects = allocate((count + 1) * sizeof(json_t *));

    for (size_t i = 0; i < count; i++)
        objects[i] = json_incref(json_array_get(array, i));
    sort(objects, count, sizeof(json_t *), compare_names);
    for (size_t i = 0; i < count; i++)
        json_array_set_new(array, i, objects[i]);
    free(objects);
}

void api_reply(struct http_request *request, const struct error *err, json_t *result)
{
    if (err == NULL) {
        http_reply_json(request, 200, result);
        return;
    }
    json_decref(result);
    http_reply_error(request, err);
}

struct pending_reply {
    struct http_request *request;
    json_t *result;
};

static void on_pending_done(void *context, const struct error *err)
{
    const struct pending_reply *pending = context;

    api_reply(pending->request, err, pending->result);
}

struct completion api_reply_later(struct http_request *request, json_t *result)
{
    struct pending_reply *pending = http_allocate(request, sizeof *pending);

    *pending = (struct pending_reply){request, must_exist(result)};
    return (struct completion){on_pending_done, pending};
}

static void on_text_done(void *context, const struct error *err)
{
    struct text_reply *reply = context;
    json_t *result = json_pack("{s:o}", reply->key, json_name(buffer_text(&reply->text)));

    buffer_free(&reply->text);
    api_reply(reply->request, err, must_exist(result));
}

struct text_reply *api_reply_text(struct http_request *request, const char *key)
{
    struct text_reply *reply = http_allocate(request, sizeof *reply);

    *reply =
        (struct text_reply){.completion = {on_text_done, reply}, .request = request, .key = key};
    return reply;
}

const char *api_body_text(struct http_request *request)
{
    const struct slice body = http_body(request);
    char *text = http_allocate(request, body.size + 1);

    if (body.size > 0)
        memcpy(text, body.data, body.size);
    return text;
}

int api_query_quorum(const struct http_request *request, const char *name, uint64_t *out,
                     struct error *err)
{
    const char *text = http_query(request, name);

    if (text != NULL && quorum_parse(text, out, err) != 0)
        return error_wrap(err, "%s", name);
    return 0;
}
