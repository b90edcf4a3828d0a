/* The pages of a bundle, one for each request. The client frames them, and so sets the pace. */
#include "daemon/api/api.h"
#include "daemon/api/tables.h"

struct export_step {
    struct http_request *request;
    struct buffer cursor;
    struct buffer page;
};

/* The answer is the cursor for the next request, with its size in front, then the page. */
static void on_exported(void *context, const struct error *err)
{
    struct export_step *step = context;
    struct buffer answer = {0};

    buffer_put_sized(&answer, buffer_slice(&step->cursor));
    buffer_put_slice(&answer, buffer_slice(&step->page));
    buffer_free(&step->cursor);
    buffer_free(&step->page);
    if (err != NULL)
        http_reply_error(step->request, err);
    else
        http_reply_buffer(step->request, 200, "application/octet-stream", &answer);
    buffer_free(&answer);
}

static void handle_export(struct http_request *request)
{
    const struct directory_type *type = api_directory(request);

    if (type == NULL)
        return;
    if (type->export_step == NULL) {
        http_reply_failure(request, EINVAL,
                           "a queue cannot be exported; copy the files in its ready/ instead");
        return;
    }
    struct export_step *step = http_allocate(request, sizeof *step);
    step->request = request;
    buffer_put_slice(&step->cursor, http_body(request));
    type->export_step(http_node(request), http_parameter(request, "name"), &step->cursor,
                      &step->page, (struct completion){on_exported, step});
}

static void handle_import_log(struct http_request *request)
{
    log_directory.import_page(http_node(request), http_body(request), http_completion(request));
}

static void handle_import_kv(struct http_request *request)
{
    kv_directory.import_page(http_node(request), http_body(request), http_completion(request));
}

const struct http_route bundle_routes[] = {
    {HTTP_POST, "/v1/admin/directories/{name}/export", ACCESS_SOCKET, handle_export},
    {HTTP_POST, "/v1/admin/import/log", ACCESS_SOCKET, handle_import_log},
    {HTTP_POST, "/v1/admin/import/kv", ACCESS_SOCKET, handle_import_kv},
    {0},
};
