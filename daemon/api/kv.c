/* The routes of key-value stores. See docs/kv.md. */
#include "src/kv/kv.h"
#include "daemon/api/api.h"
#include "daemon/api/tables.h"
#include "src/util/units.h"

#include <string.h>

/* The values in one JSON reply. Further versions come without theirs. */
#define REPLY_VALUES_MAX (16 * MIB)

struct key_call {
    struct http_request *request;
    struct kv_key key;
    bool raw;
    struct dot only;
};

static struct kv_store *find_store(struct http_request *request)
{
    const char *name = http_parameter(request, "name");
    struct kv_store *store = kv_find(http_node(request), name);

    if (store == NULL)
        http_reply_failure(
            request, ENOENT,
            "there is no key-value store '%s'; give its whole name, such as carts.kv",
            shown(name).text);
    return store;
}

/* NULL once it has replied. */
static struct key_call *begin(struct http_request *request)
{
    struct kv_store *store = find_store(request);
    struct error err;

    if (store == NULL)
        return NULL;

    struct key_call *call = http_allocate(request, sizeof *call);
    call->request = request;
    if (kv_key_make(&call->key, store, slice_text(http_parameter(request, "key")), &err) == 0)
        return call;
    http_reply_error(request, &err);
    return NULL;
}

/* Sets the headers, and returns the context as text that the caller frees. */
static struct buffer announce(const struct key_call *call, const char *version,
                              const struct kv_context *seen)
{
    struct buffer context = {0};

    kv_context_format(&call->key, seen, &context);
    http_set_header(call->request, "Replfs-Version", version);
    http_set_header(call->request, "Replfs-Context", buffer_text(&context));
    return context;
}

static json_t *describe_version(const struct kv_version *version)
{
    json_t *object = json_object();

    json_object_set_new_nocheck(object, "version",
                                json_string_nocheck(kv_mark_format(version->mark).text));
    json_object_set_new_nocheck(object, "time",
                                json_string_nocheck(format_time(version->written_ns).text));
    json_object_set_new_nocheck(object, "size", json_count(version->size));
    if (version->presence == KV_VALUE_HERE)
        api_set_bytes(object, "value", kv_version_value(version));
    return object;
}

/* One value alone: its context covers no version that the client was not shown. */
static void reply_raw(const struct key_call *call, const struct kv_record *record,
                      const struct kv_version *version)
{
    const struct kv_context seen = record->count == 1
                                       ? (struct kv_context){.clock = record->clock}
                                       : (struct kv_context){.extra = version->mark.dot};
    struct buffer text = announce(call, kv_mark_format(version->mark).text, &seen);

    text.size = 0;
    buffer_print(&text, "%zu", record->count);
    http_set_header(call->request, "Replfs-Versions", buffer_text(&text));
    buffer_free(&text);
    http_reply_bytes(call->request, 200, "application/octet-stream", kv_version_value(version));
}

static void on_got(void *context, const struct error *err, struct kv_record *record)
{
    const struct key_call *call = context;
    const struct kv_version *version =
        call->only.counter != 0 ? kv_record_find(record, call->only) : record->versions;

    if (err != NULL) {
        http_reply_error(call->request, err);
    } else if (record->count == 0) {
        http_reply_failure(call->request, ENOENT, "there is no key '%s'",
                           shown(call->key.name).text);
    } else if (version == NULL) {
        http_reply_failure(call->request, ESTALE, "that version of '%s' has been replaced",
                           shown(call->key.name).text);
    } else if (call->raw) {
        reply_raw(call, record, version);
    } else {
        struct buffer seen = announce(call, kv_mark_format(version->mark).text,
                                      &(struct kv_context){.clock = record->clock});
        json_t *versions = json_array();
        for (size_t i = 0; i < record->count; i++)
            json_array_append_new(versions, describe_version(&record->versions[i]));
        http_reply_json(
            call->request, 200,
            json_pack("{s:o,s:s}", "versions", versions, "context", buffer_text(&seen)));
        buffer_free(&seen);
    }
}

static int query_mark(const struct http_request *request, const char *name, struct kv_mark *out,
                      struct error *err)
{
    const char *text = http_query(request, name);

    return text == NULL || kv_mark_parse(text, out, err) == 0 ? 0 : error_wrap(err, "%s", name);
}

static void handle_get(struct http_request *request)
{
    struct key_call *call = begin(request);
    struct kv_get_options options = {0};
    struct kv_mark only = {0};
    struct error err;

    if (call == NULL)
        return;
    if (http_query_bool(request, "raw", &call->raw, &err) != 0 ||
        api_query_quorum(request, "reads", &options.reads, &err) != 0 ||
        http_query_duration(request, "timeout", &options.timeout_ms, &err) != 0 ||
        query_mark(request, "min-version", &options.min_version, &err) != 0 ||
        query_mark(request, "version", &only, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    if (options.timeout_ms > KV_WAIT_MAX_MS) {
        http_reply_failure(request, EINVAL, "timeout is at most %s",
                           format_duration(KV_WAIT_MAX_MS).text);
        return;
    }
    call->only = options.only = only.dot;
    call->raw |= only.dot.counter != 0;
    if (only.dot.counter == 0)
        options.values.budget = call->raw ? 1 : REPLY_VALUES_MAX;
    kv_get(&call->key, &options, on_got, call);
}

static void on_stored(void *context, const struct error *err, const struct kv_receipt *receipt)
{
    const struct key_call *call = context;

    if (err != NULL) {
        http_reply_error(call->request, err);
    } else {
        const struct label version = kv_mark_format(receipt->mark);
        struct buffer seen = announce(call, version.text, &receipt->seen);
        struct buffer reply = {0};
        /* Both strings are hex, and the busiest reply is not worth a tree of objects. */
        buffer_print(&reply, "{\"version\":\"%s\",\"context\":\"%s\",\"conflicts\":%s}\n",
                     version.text, buffer_text(&seen), receipt->versions > 1 ? "true" : "false");
        http_reply_buffer(call->request, 200, JSON_TYPE, &reply);
        buffer_free(&seen);
    }
}

static void change(struct http_request *request, const struct slice *value)
{
    struct key_call *call = begin(request);
    struct kv_context seen = {0};
    struct error err;

    if (call == NULL)
        return;

    const char *text = http_query(request, "context");
    if (text == NULL)
        text = http_header(request, "Replfs-Context");

    struct kv_put_options options = {.value = value, .seen = text != NULL ? &seen : NULL};
    if (api_query_quorum(request, "acks", &options.acks, &err) != 0 ||
        (text != NULL && text[0] != '\0' && strcmp(text, "none") != 0 &&
         kv_context_parse(&call->key, text, &seen, &err) != 0))
        http_reply_error(request, &err);
    else
        kv_put(&call->key, &options, on_stored, call);
    dots_free(&seen.clock);
}

static void handle_put(struct http_request *request)
{
    const struct slice value = http_body(request);

    change(request, &value);
}

static void handle_delete(struct http_request *request)
{
    change(request, NULL);
}

static void on_paged(void *context, const struct error *err, struct kv_page *page)
{
    if (err != NULL) {
        http_reply_error(context, err);
        return;
    }
    json_t *keys = json_array();
    for (size_t i = 0; i < page->count; i++) {
        const struct kv_listed *key = &page->keys[i];
        json_t *entry = json_pack("{s:o,s:o}", "versions", json_count(key->versions), "bytes",
                                  json_count(key->bytes));
        api_set_bytes(entry, "key", slice_text(key->name));
        json_array_append_new(keys, entry);
    }
    /* Hex, so that it goes into a URL as it is. */
    struct buffer next = {0};
    text_put_hex(slice_text(page->last), &next);
    http_reply_json(
        context, 200,
        json_pack("{s:o,s:s?}", "keys", keys, "next", next.size > 0 ? buffer_text(&next) : NULL));
    buffer_free(&next);
    kv_page_free(page);
}

static void handle_list(struct http_request *request)
{
    struct kv_store *store = find_store(request);
    char after[NAME_SIZE_MAX + 1] = {0};

    if (store == NULL)
        return;

    const char *from = http_query(request, "from");
    const struct slice hex = slice_text(from != NULL ? from : "");
    if (hex.size / 2 > NAME_SIZE_MAX || !hex_parse(hex, (uint8_t *)after, hex.size / 2))
        http_reply_failure(request, EINVAL, "from must be the \"next\" of an earlier page");
    else
        kv_list(store, after, on_paged, request);
}

const struct http_route kv_routes[] = {
    {HTTP_GET, "/v1/kv/{name}", ACCESS_READ, handle_list},
    {HTTP_GET, "/v1/kv/{name}/{key...}", ACCESS_READ, handle_get},
    {HTTP_PUT, "/v1/kv/{name}/{key...}", ACCESS_WRITE, handle_put},
    {HTTP_DELETE, "/v1/kv/{name}/{key...}", ACCESS_WRITE, handle_delete},
    {0},
};
