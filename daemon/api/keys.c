/* Moving the keys of a log between nodes. */
#include "src/log/keys.h"

#include "daemon/api/api.h"
#include "daemon/api/tables.h"

static void handle_export(struct http_request *request)
{
    struct log *log = api_log(request);
    bool read_only = false;
    struct error err;

    if (log == NULL)
        return;
    struct text_reply *reply = api_reply_text(request, "key");
    int code = http_query_bool(request, "read-only", &read_only, &err);
    if (code == 0)
        code = log_key_export(log, read_only, &reply->text, &err);
    complete(reply->completion, code != 0 ? &err : NULL);
}

static void handle_import(struct http_request *request)
{
    struct text_reply *reply = api_reply_text(request, "name");

    log_key_import(http_node(request), api_body_text(request), &reply->text, reply->completion);
}

const struct http_route key_routes[] = {
    {HTTP_GET, "/v1/admin/logs/{name}/key", ACCESS_SOCKET, handle_export},
    {HTTP_POST, "/v1/admin/keys", ACCESS_SOCKET, handle_import},
    {0},
};
