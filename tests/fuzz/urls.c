/* The target of a client's request line, taken apart as the router does, against every route. */
#include "tests/fuzz/fuzz.h"

#include "daemon/routes.h"
#include "daemon/url.h"

#include <event2/http.h>
#include <string.h>

#define ADMIN_START "/v1/admin/"

/* The pattern with its parameters put in must be the path, as libevent decodes that. */
static void check_parameters(const char *pattern, const char *path, const struct url_values *values)
{
    char *expected = must_exist(evhttp_uridecode(path, 0, NULL));
    struct buffer filled = {0};

    for (size_t i = 0; i < values->count; i++) {
        const struct url_value *value = &values->items[i];
        const size_t literal_size = strcspn(pattern, "{");
        fuzz_require(pattern[literal_size] == '{' && value->text[0] != '\0');
        fuzz_require(strncmp(pattern + literal_size + 1, value->name, strlen(value->name)) == 0);
        buffer_print(&filled, "%.*s%s", (int)literal_size, pattern, value->text);
        pattern += strcspn(pattern, "}") + 1;
    }
    buffer_print(&filled, "%s", pattern);
    fuzz_require(strcmp(buffer_text(&filled), expected) == 0);
    buffer_free(&filled);
    free(expected);
}

static bool try_route(const struct http_route *route, const char *path)
{
    struct url_values values = {0};
    const bool matched = url_match(route->pattern, path, &values);

    fuzz_require(matched == url_match(route->pattern, path, NULL));
    if (matched) {
        check_parameters(route->pattern, path, &values);
        fuzz_require(route->access == ACCESS_SOCKET ||
                     !slice_starts_with(slice_text(path), slice_text(ADMIN_START)));
        /* A token is checked against the first parameter, and a handler opens "name". */
        if (route->access == ACCESS_READ || route->access == ACCESS_WRITE)
            fuzz_require(values.count > 0 &&
                         url_values_find(&values, "name") == values.items[0].text);
    }
    url_values_clear(&values);
    return matched;
}

static void put_encoded(struct buffer *out, const char *text, char after)
{
    char *encoded = must_exist(evhttp_uriencode(text, -1, 1));

    buffer_print(out, "%s%c", encoded, after);
    free(encoded);
}

/* What it accepts must come back the same when libevent encodes it again. */
static bool try_query(const char *query)
{
    struct url_values values = {0};
    struct url_values again = {0};
    struct buffer printed = {0};
    const bool accepted = url_parse_query(query, &values, NULL) == 0;

    for (size_t i = 0; i < values.count; i++) {
        put_encoded(&printed, values.items[i].name, '=');
        put_encoded(&printed, values.items[i].text, '&');
    }
    fuzz_require(url_well_formed(buffer_text(&printed)));
    fuzz_require(url_parse_query(buffer_text(&printed), &again, NULL) == 0 &&
                 again.count == values.count);
    for (size_t i = 0; i < values.count; i++)
        fuzz_require(strcmp(values.items[i].name, again.items[i].name) == 0 &&
                     strcmp(values.items[i].text, again.items[i].text) == 0);
    url_values_clear(&values);
    url_values_clear(&again);
    buffer_free(&printed);
    return accepted;
}

static bool try_parts(const char *path, const char *query)
{
    bool routed = false;

    for (size_t i = 0; api_tables[i] != NULL; i++)
        for (const struct http_route *route = api_tables[i]; route->pattern != NULL; route++)
            routed |= try_route(route, path);
    return try_query(query) && routed;
}

static bool run_url(struct slice input)
{
    char *text = duplicate(input.data, input.size);
    struct evhttp_uri *address = evhttp_uri_parse_with_flags(text, EVHTTP_URI_NONCONFORMANT);
    const char *path = address != NULL ? evhttp_uri_get_path(address) : NULL;
    const bool accepted =
        path != NULL && url_well_formed(text) && try_parts(path, evhttp_uri_get_query(address));

    if (address != NULL)
        evhttp_uri_free(address);
    free(text);
    return accepted;
}

static void seed_url(struct seeds *seeds)
{
    static const char *const texts[] = {
        "/v1/logs/door/records?file=2026%2Fa+b.log&lines&acks=all",
        "/v1/logs/two%20words/records/42-0123abcd",
        "/v1/logs/%ff%25/follow?from=1&&=&format=raw#end",
        "/v1/kv/carts.kv/a+b/c%3F?context=none",
        "/v1/queues/sms.queue/claims?max=10&wait=5s",
        "/v1/admin/logs/door/checkpoints/monday?at=main",
        "http://localhost:7443/v1/status",
    };

    seeds_add_texts(seeds, texts, COUNT_OF(texts));
}

const struct fuzz_target url_target = {"url", run_url, seed_url};
