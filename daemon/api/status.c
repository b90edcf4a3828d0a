/* The daemon itself: its state, its settings, and stopping it. */
#include "daemon/api/api.h"
#include "daemon/api/tables.h"
#include "daemon/routes.h"
#include "src/cluster/membership.h"
#include "src/log/describe.h"
#include "src/node/recovery.h"

static const char *const kind_keys[DIRECTORY_KIND_COUNT] = {
    [DIRECTORY_LOG] = "logs",
    [DIRECTORY_KV] = "kv",
    [DIRECTORY_QUEUE] = "queues",
};

/* With a token, only the directory that it covers. */
static json_t *entries_of(const struct http_request *request, enum directory_kind kind,
                          json_t *warnings)
{
    struct report report = {.entries = must_exist(json_array()), .warnings = warnings};

    directory_type_for(kind)->report(http_node(request), &report);
    for (size_t i = json_array_size(report.entries); i > 0; i--) {
        if (!api_may_see(request, json_array_get(report.entries, i - 1)))
            json_array_remove(report.entries, i - 1);
    }
    api_sort_by_name(report.entries);
    return report.entries;
}

static void reply_status(void *context, const struct error *err UNUSED)
{
    struct http_request *request = context;
    struct node *node = http_node(request);
    json_t *warnings = must_exist(json_array());
    json_t *status = must_exist(json_pack("{s:o, s:s}", "name", json_name(cluster_self(node)->name),
                                          "id", hex_of(BYTES_OF(node->id)).text));

    recovery_report(node, &(struct report){.warnings = warnings});
    membership_warnings(node, warnings);
    for (enum directory_kind kind = 0; kind < DIRECTORY_KIND_COUNT; kind++)
        json_object_set_new(status, kind_keys[kind], entries_of(request, kind, warnings));
    /* Paths, addresses and other directories' names are no business of a token's bearer. */
    if (http_token(request) == NULL) {
        json_object_update_new(status, daemon_report(http_daemon(request)));
        json_object_set_new(status, "peers", membership_report(node));
        api_sort_by_name(json_object_get(status, "peers"));
        json_object_set_new(status, "to_hand_over", json_count(node_to_hand_over(node)));
        json_object_set(status, "warnings", warnings);
    }
    json_decref(warnings);
    http_reply_json(request, 200, status);
}

static void handle_status(struct http_request *request)
{
    logs_survey(http_node(request), (struct completion){reply_status, request});
}

static void handle_daemon(struct http_request *request)
{
    struct daemon *daemon = http_daemon(request);

    if (daemon->stopping)
        http_reply_failure(request, ECANCELED, "the daemon is stopping");
    else
        http_reply_json(request, 200, daemon_report(daemon));
}

/* The body has every setting, as settings_json gives them. */
static int reconfigure(struct http_request *request, struct error *err)
{
    json_t *values = http_body_json(request, err);
    struct settings wanted;

    if (values == NULL)
        return err->code;
    settings_init(&wanted);
    if (settings_set_json(&wanted, values, err) != 0 || settings_finish(&wanted, err) != 0)
        return err->code;
    return daemon_reconfigure(http_daemon(request), &wanted, err);
}

static void handle_settings(struct http_request *request)
{
    struct error err;

    complete(http_completion(request), reconfigure(request, &err) != 0 ? &err : NULL);
}

static void handle_stop(struct http_request *request)
{
    struct daemon *daemon = http_daemon(request);
    uint64_t back_in_ms = 0;
    struct error err;

    if (http_query_duration(request, "back-in", &back_in_ms, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    complete(http_completion(request), NULL);
    daemon_stop(daemon, back_in_ms);
}

const struct http_route status_routes[] = {
    {HTTP_GET, "/v1/status", ACCESS_TOKEN, handle_status},
    {HTTP_GET, "/v1/admin/daemon", ACCESS_SOCKET, handle_daemon},
    {HTTP_PUT, "/v1/admin/settings", ACCESS_SOCKET, handle_settings},
    {HTTP_POST, "/v1/admin/stop", ACCESS_SOCKET, handle_stop},
    {0},
};
