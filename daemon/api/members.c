/* The cluster's members: listing, inviting, joining, leaving, expelling, and agreeing with them. */
#include "daemon/api/api.h"
#include "daemon/api/tables.h"
#include "daemon/api/task.h"
#include "src/cluster/membership.h"
#include "src/sync/gossip.h"

enum {
    INVITATION_DEFAULT_MS = 60 * 60 * 1000,
    SYNC_DEFAULT_MS = 30 * 1000,
};

static void handle_peers(struct http_request *request)
{
    json_t *peers = membership_report(http_node(request));

    api_sort_by_name(peers);
    http_reply_json(request, 200, peers);
}

static void handle_invite(struct http_request *request)
{
    uint64_t valid_ms = INVITATION_DEFAULT_MS;
    struct error err;

    if (http_query_duration(request, "expires", &valid_ms, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    struct text_reply *reply = api_reply_text(request, "token");
    membership_invite(http_node(request), valid_ms, &reply->text, reply->completion);
}

static void handle_join(struct http_request *request)
{
    membership_join(http_node(request), api_body_text(request), http_completion(request));
}

static void handle_remove(struct http_request *request)
{
    membership_remove(http_node(request), http_parameter(request, "node"),
                      http_completion(request));
}

static json_t *leave_progress(struct task *task)
{
    struct node *node = http_node(task->request);
    const bool gone = cluster_self(node)->standing == STANDING_GONE;
    struct error err;

    if (!gone && !task->abandoned)
        return must_exist(json_pack("{s:o}", "to_hand_over", json_count(node_to_hand_over(node))));
    error_set(&err, ECANCELED, "the daemon stopped; it goes on leaving when it is started again");
    task_end(task, gone ? NULL : &err, must_exist(json_object()));
    return NULL;
}

static void on_leaving(void *context, const struct error *err)
{
    struct http_request *request = context;

    if (err != NULL)
        http_reply_error(request, err);
    else
        task_begin(http_allocate(request, sizeof(struct task)), request, leave_progress);
}

static void handle_leave(struct http_request *request)
{
    membership_leave(http_node(request), (struct completion){on_leaving, request});
}

struct sync {
    struct http_request *request;
    json_t *behind;
};

/* Disagreement is an answer to the question, and no failure of the request. */
static void on_synced(void *context, const struct error *err)
{
    const struct sync *sync = context;
    json_t *result =
        must_exist(json_pack("{s:b, s:o}", "agreed", err == NULL, "behind", sync->behind));

    if (err != NULL)
        json_object_set_new(result, "reason", json_sentence(err->text));
    http_reply_json(sync->request, 200, result);
}

static void handle_sync(struct http_request *request)
{
    uint64_t timeout_ms = SYNC_DEFAULT_MS;
    struct error err;

    if (http_query_duration(request, "timeout", &timeout_ms, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    struct sync *sync = http_allocate(request, sizeof *sync);
    *sync = (struct sync){request, must_exist(json_array())};
    gossip_sync(http_node(request), timeout_ms, sync->behind, (struct completion){on_synced, sync});
}

const struct http_route member_routes[] = {
    {HTTP_GET, "/v1/admin/peers", ACCESS_SOCKET, handle_peers},
    {HTTP_DELETE, "/v1/admin/peers/{node}", ACCESS_SOCKET, handle_remove},
    {HTTP_POST, "/v1/admin/invite", ACCESS_SOCKET, handle_invite},
    {HTTP_POST, "/v1/admin/join", ACCESS_SOCKET, handle_join},
    {HTTP_POST, "/v1/admin/leave", ACCESS_SOCKET, handle_leave},
    {HTTP_POST, "/v1/admin/sync", ACCESS_SOCKET, handle_sync},
    {0},
};
