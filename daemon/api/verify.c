/* Rechecking the databases' pages, then one directory or all, a step for each turn of the loop. */
#include "daemon/api/api.h"
#include "daemon/api/tables.h"
#include "daemon/api/task.h"
#include "src/store/store.h"
#include "src/sync/gossip.h"

#include <string.h>

enum {
    SALVAGE_POLL_MS = 50,
    REFILL_TIMEOUT_MS = 10 * 60 * 1000,
};

struct verification {
    struct task task;
    struct node *node;
    bool repair;
    const char *only; /* NULL for every directory. */
    json_t *result;
    json_t *behind;
    char **names;
    size_t name_count;
    size_t at;
    struct buffer cursor;
    struct timer next_step;
};

/* An object for each name that has been begun. */
static json_t *directories_of(const struct verification *run)
{
    return json_object_get(run->result, "directories");
}

static void finish(struct verification *run, const struct error *err)
{
    timer_stop(run->node->env, &run->next_step);
    for (size_t i = 0; i < run->name_count; i++)
        free(run->names[i]);
    free(run->names);
    buffer_free(&run->cursor);
    json_decref(run->behind);
    api_sort_by_name(directories_of(run));
    task_end(&run->task, err, run->result);
}

static void give_up(struct verification *run)
{
    struct error err;

    error_set(&err, ECANCELED, "the daemon stopped before all was checked");
    finish(run, &err);
}

static void go_on(struct verification *run, uint64_t delay_ms, void (*next)(void *context))
{
    if (run->task.abandoned || run->node->closing)
        give_up(run);
    else
        timer_start(run->node->env, &run->next_step, delay_ms, next, run);
}

static void step(void *context);

static void on_step_done(void *context, const struct error *err)
{
    struct verification *run = context;

    /* One directory that cannot be checked must not hide the state of the others. */
    if (err != NULL) {
        json_object_set_new(json_array_get(directories_of(run), run->at), "error",
                            json_sentence(err->text));
        run->cursor.size = 0;
    }
    if (run->cursor.size == 0)
        run->at++;
    go_on(run, 0, step);
}

static void step(void *context)
{
    struct verification *run = context;
    json_t *directories = directories_of(run);

    if (run->at == run->name_count) {
        finish(run, NULL);
        return;
    }
    const char *name = run->names[run->at];
    if (json_array_size(directories) == run->at)
        json_array_append_new(directories,
                              json_pack("{s:o, s:i, s:i, s:[]}", "name", json_name(name), "checked",
                                        0, "repaired", 0, "damage"));
    directory_type_of(name)->verify_step(run->node, name, run->repair, &run->cursor,
                                         json_array_get(directories, run->at),
                                         (struct completion){on_step_done, run});
}

static void add_name(void *context, const char *name)
{
    struct verification *run = context;

    run->names = grow(run->names, run->name_count, sizeof *run->names);
    run->names[run->name_count++] = duplicate(name, strlen(name));
}

static void check_directories(struct verification *run)
{
    if (run->only != NULL)
        add_name(run, run->only);
    for (enum directory_kind kind = 0; run->only == NULL && kind < DIRECTORY_KIND_COUNT; kind++)
        directory_type_for(kind)->each(run->node, add_name, run);
    go_on(run, 0, step);
}

static void on_refilled(void *context, const struct error *err)
{
    struct verification *run = context;

    json_object_set_new(run->result, "refilled", json_boolean(err == NULL));
    check_directories(run);
}

static void await_salvage(void *context)
{
    struct verification *run = context;
    const bool replaced = json_object_get(run->result, "database") != NULL;

    if (store_salvaging(run->node->data))
        go_on(run, SALVAGE_POLL_MS, await_salvage);
    else if (replaced && run->repair && cluster_members(run->node)->count > 1)
        gossip_sync(run->node, REFILL_TIMEOUT_MS, run->behind,
                    (struct completion){on_refilled, run});
    else
        check_directories(run);
}

static void note_database(struct verification *run, const struct error *err)
{
    if (err != NULL)
        json_object_set_new(run->result, "database", json_sentence(err->text));
}

static void on_data_checked(void *context, const struct error *err)
{
    note_database(context, err);
    go_on(context, 0, await_salvage);
}

static void check_data(void *context)
{
    struct verification *run = context;

    store_check(run->node->data, (struct completion){on_data_checked, run});
}

static void on_local_checked(void *context, const struct error *err)
{
    note_database(context, err);
    go_on(context, 0, check_data);
}

static json_t *progress(struct task *task)
{
    struct verification *run = CONTAINER_OF(task, struct verification, task);
    const json_t *directories = directories_of(run);
    const json_t *current = json_array_get(directories, json_array_size(directories) - 1);

    if (task->abandoned && timer_running(&run->next_step)) {
        give_up(run);
        return NULL;
    }
    return must_exist(json_pack("{s:O?, s:O?, s:o, s:o}", "name", json_object_get(current, "name"),
                                "checked", json_object_get(current, "checked"), "done",
                                json_count(run->at), "total", json_count(run->name_count)));
}

static void begin(struct http_request *request, const char *only)
{
    struct verification *run = http_allocate(request, sizeof *run);
    struct error err;

    if (http_query_bool(request, "repair", &run->repair, &err) != 0) {
        http_reply_error(request, &err);
        return;
    }
    run->node = http_node(request);
    run->only = only;
    run->result = must_exist(json_pack("{s:[]}", "directories"));
    run->behind = must_exist(json_array());
    task_begin(&run->task, request, progress);
    store_check(run->node->local, (struct completion){on_local_checked, run});
}

static void handle_all(struct http_request *request)
{
    begin(request, NULL);
}

static void handle_one(struct http_request *request)
{
    if (api_directory(request) != NULL)
        begin(request, http_parameter(request, "name"));
}

const struct http_route verify_routes[] = {
    {HTTP_POST, "/v1/admin/verify", ACCESS_SOCKET, handle_all},
    {HTTP_POST, "/v1/admin/directories/{name}/verify", ACCESS_SOCKET, handle_one},
    {0},
};
