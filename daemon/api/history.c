/* The shape of a log: describing it, and choosing among its histories. */
#include "daemon/api/api.h"
#include "daemon/api/tables.h"
#include "daemon/api/task.h"
#include "src/log/branch.h"
#include "src/util/units.h"

enum {
    BRANCHES_SEARCHED_MAX = 32
};

static void handle_checkpoint(struct http_request *request)
{
    struct log *log = api_log(request);

    if (log != NULL)
        log_checkpoint(log, http_parameter(request, "checkpoint"), http_query(request, "at"),
                       http_completion(request));
}

struct merge {
    struct task task;
    uint64_t merged;
};

static json_t *merge_progress(struct task *task)
{
    const struct merge *merge = CONTAINER_OF(task, struct merge, task);

    return must_exist(json_pack("{s:o}", "merged", json_count(merge->merged)));
}

static void on_merged(void *context, const struct error *err)
{
    task_end(context, err, merge_progress(context));
}

static void handle_merge(struct http_request *request)
{
    struct log *log = api_log(request);

    if (log == NULL)
        return;
    struct merge *merge = http_allocate(request, sizeof *merge);
    task_begin(&merge->task, request, merge_progress);
    log_merge(log, http_parameter(request, "branch"), &merge->merged,
              (struct completion){on_merged, &merge->task});
}

struct drawing {
    struct attempt attempt;
    struct http_request *request;
    struct branch *branches;
    size_t branch_count;
    json_t *result;
};

/* Never waits: the drawing is not worth fetching records for. */
static bool hash_at(const struct view *view, uint64_t number, struct hash *out)
{
    const struct address address = {.number = number};
    struct need need = {.asked_replicas = true, .committed = true, .reads = 1};
    struct record record;
    struct error err;

    if (view_record(view, &address, true, &record, &need, &err) != 0)
        return false;
    *out = record.address.hash;
    return true;
}

/* The branch that has, among its own records, the one that `view` has at `number`; main if that
 * cannot be told. */
static const char *branch_holding(const struct drawing *drawing, const struct view *view,
                                  uint64_t number)
{
    const size_t searched = MIN(drawing->branch_count, BRANCHES_SEARCHED_MAX);
    struct hash wanted;
    struct hash held;

    if (searched == 1 || !hash_at(view, number, &wanted))
        return drawing->branches[0].name.text;
    for (size_t i = 0; i < searched; i++) {
        const struct branch *branch = &drawing->branches[i];
        if ((i == 0 || branch->forked_after < number) && hash_at(&branch->view, number, &held) &&
            hash_equal(&held, &wanted))
            return branch->name.text;
    }
    return drawing->branches[0].name.text;
}

static int describe_branch(struct drawing *drawing, const struct branch *branch, struct error *err)
{
    struct need *need = &drawing->attempt.need;
    const bool is_main = branch == drawing->branches;
    const uint64_t shared = is_main ? 0 : branch->forked_after;
    struct view_summary summary = {0};
    struct hole *holes = NULL;
    size_t count = 0;
    int code = view_summary(&branch->view, &summary, need, err);

    if (code == 0 || code == ENOKEY)
        code = view_holes(&branch->view, &holes, &count, need, err);
    if (code != 0)
        return code;
    json_t *own_holes = must_exist(json_array());
    uint64_t first = MAX(summary.first, shared + 1);
    for (size_t i = 0; i < count; i++) {
        if (holes[i].first <= shared)
            continue;
        first = MIN(first, holes[i].first);
        json_array_append_new(own_holes,
                              json_pack("{s:o, s:o, s:b, s:b}", "first", json_count(holes[i].first),
                                        "last", json_count(holes[i].last), "closed",
                                        holes[i].closed, "trimmed", holes[i].trimmed));
    }
    free(holes);
    json_array_append_new(
        json_object_get(drawing->result, "branches"),
        json_pack("{s:s, s:s?, s:o, s:o, s:o, s:b, s:o}", "name", branch->name.text, "parent",
                  is_main ? NULL : branch_holding(drawing, &branch->view, shared), "forked_after",
                  json_count(shared), "first", json_count(first), "last", json_count(branch->last),
                  "closed", branch->closed, "holes", own_holes));
    return 0;
}

static int describe_checkpoints(struct drawing *drawing, struct error *err)
{
    struct checkpoint *checkpoints = NULL;
    size_t count = 0;
    const int code =
        log_checkpoints(drawing->attempt.log, &checkpoints, &count, &drawing->attempt.need, err);

    /* Their names are sealed with the records, and the rest of the shape is not. */
    if (code != 0)
        return code == ENOKEY ? 0 : code;
    for (const struct checkpoint *at = checkpoints; count > 0; at++, count--)
        json_array_append_new(json_object_get(drawing->result, "checkpoints"),
                              json_pack("{s:o, s:s, s:o, s:s}", "name", json_name(at->name),
                                        "branch", branch_holding(drawing, &at->view, at->last),
                                        "last", json_count(at->last), "time",
                                        format_time(at->time_ns).text));
    free(checkpoints);
    return 0;
}

static int drawing_run(struct attempt *attempt, struct error *err)
{
    struct drawing *drawing = CONTAINER_OF(attempt, struct drawing, attempt);
    int code =
        log_branches(attempt->log, &drawing->branches, &drawing->branch_count, &attempt->need, err);

    if (code != 0)
        return code;
    json_array_clear(json_object_get(drawing->result, "branches"));
    for (size_t i = 0; i < drawing->branch_count && code == 0; i++)
        code = describe_branch(drawing, &drawing->branches[i], err);
    if (code == 0 && drawing->branch_count > 0)
        code = describe_checkpoints(drawing, err);
    free(drawing->branches);
    return code;
}

static void drawing_done(struct attempt *attempt, const struct error *err)
{
    struct drawing *drawing = CONTAINER_OF(attempt, struct drawing, attempt);

    api_reply(drawing->request, err, drawing->result);
}

static void handle_graph(struct http_request *request)
{
    struct log *log = api_log(request);

    if (log == NULL)
        return;
    struct drawing *drawing = http_allocate(request, sizeof *drawing);
    drawing->attempt = (struct attempt){.run = drawing_run, .done = drawing_done, .log = log};
    drawing->request = request;
    drawing->result =
        must_exist(json_pack("{s:o, s:s, s:[], s:[]}", "name", json_name(log_name(log)), "id",
                             hex_of(BYTES_OF(*log_id(log))).text, "branches", "checkpoints"));
    log_attempt(&drawing->attempt);
}

const struct http_route history_routes[] = {
    {HTTP_GET, "/v1/admin/logs/{name}/graph", ACCESS_SOCKET, handle_graph},
    {HTTP_PUT, "/v1/admin/logs/{name}/checkpoints/{checkpoint}", ACCESS_SOCKET, handle_checkpoint},
    {HTTP_POST, "/v1/admin/logs/{name}/merge/{branch}", ACCESS_SOCKET, handle_merge},
    {0},
};
