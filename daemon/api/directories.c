/* Logs, key-value stores and queues alike: making, changing, destroying and finding them. */
#include "daemon/api/api.h"
#include "daemon/api/tables.h"

/* The body is {"settings": ["KEY=VALUE", ...]}. */
static int apply_settings(struct http_request *request, enum directory_kind kind, bool creating,
                          struct policy *policy, struct error *err)
{
    const json_t *body = http_body_json(request, err);

    if (body == NULL)
        return err->code;
    const json_t *settings = json_object_get(body, "settings");
    for (size_t i = 0; i < json_array_size(settings); i++) {
        const char *assignment = json_string_value(json_array_get(settings, i));
        if (policy_set(policy, kind, creating, assignment != NULL ? assignment : "", err) != 0)
            return err->code;
    }
    return policy_check(policy, kind, err);
}

static json_t *directory_json(const char *name, enum directory_kind kind,
                              const struct policy *policy)
{
    return must_exist(
        json_pack("{s:o, s:o}", "name", json_name(name), "settings", policy_json(policy, kind)));
}

static void handle_create(struct http_request *request)
{
    const char *name = http_parameter(request, "name");
    const struct directory_type *type = directory_type_of(name);
    struct policy policy = policy_default(type->kind);
    struct error err;

    if (name_check(slice_text(name), &err) != 0 ||
        apply_settings(request, type->kind, true, &policy, &err) != 0)
        http_reply_error(request, &err);
    else
        type->create(http_node(request), name, &policy,
                     api_reply_later(request, directory_json(name, type->kind, &policy)));
}

static void handle_get(struct http_request *request)
{
    const char *name = http_parameter(request, "name");
    const struct directory_type *type = api_directory(request);
    struct policy policy;
    struct error err;

    if (type == NULL)
        return;
    if (type->get_policy(http_node(request), name, &policy, &err) != 0)
        http_reply_error(request, &err);
    else
        http_reply_json(request, 200, directory_json(name, type->kind, &policy));
}

static void handle_set(struct http_request *request)
{
    const char *name = http_parameter(request, "name");
    const struct directory_type *type = api_directory(request);
    struct policy policy;
    struct error err;

    if (type == NULL)
        return;
    if (type->get_policy(http_node(request), name, &policy, &err) != 0 ||
        apply_settings(request, type->kind, false, &policy, &err) != 0)
        http_reply_error(request, &err);
    else
        type->set_policy(http_node(request), name, &policy,
                         api_reply_later(request, directory_json(name, type->kind, &policy)));
}

static void handle_destroy(struct http_request *request)
{
    const struct directory_type *type = api_directory(request);

    if (type != NULL)
        type->destroy(http_node(request), http_parameter(request, "name"),
                      http_completion(request));
}

static void handle_where(struct http_request *request)
{
    const struct directory_type *type = api_directory(request);
    struct peer_set holders = {0};
    struct error err;

    if (type == NULL)
        return;
    const int code = type->where(http_node(request), http_parameter(request, "name"),
                                 http_query(request, "key"), &holders, &err);
    json_t *names = must_exist(json_array());
    for (size_t i = 0; i < holders.count; i++)
        json_array_append_new(names, json_name(holders.peers[i]->name));
    peer_set_free(&holders);
    api_reply(request, code != 0 ? &err : NULL, names);
}

const struct http_route directory_routes[] = {
    {HTTP_PUT, "/v1/admin/directories/{name}", ACCESS_SOCKET, handle_create},
    {HTTP_GET, "/v1/admin/directories/{name}", ACCESS_SOCKET, handle_get},
    {HTTP_POST, "/v1/admin/directories/{name}", ACCESS_SOCKET, handle_set},
    {HTTP_DELETE, "/v1/admin/directories/{name}", ACCESS_SOCKET, handle_destroy},
    {HTTP_GET, "/v1/admin/directories/{name}/where", ACCESS_SOCKET, handle_where},
    {0},
};
