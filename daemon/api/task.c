#include "daemon/api/task.h"

#include "daemon/api/api.h"

enum {
    PROGRESS_INTERVAL_MS = 100
};

static void send_line(struct task *task, json_t *value)
{
    struct buffer line = {0};

    http_print_json(must_exist(value), &line);
    task->congested = !http_stream_write(task->request, buffer_slice(&line));
    buffer_free(&line);
}

static void on_tick(void *context)
{
    struct task *task = context;
    json_t *progress = task->progress(task);

    if (progress == NULL)
        return;
    if (task->congested || task->abandoned)
        json_decref(progress);
    else
        send_line(task, json_pack("{s:o}", "progress", progress));
    if (!task->abandoned)
        timer_start(http_node(task->request)->env, &task->timer, PROGRESS_INTERVAL_MS, on_tick,
                    task);
}

static void on_drained(void *context)
{
    struct task *task = context;

    task->congested = false;
}

static void on_closed(void *context)
{
    struct task *task = context;

    task->abandoned = true;
    timer_stop(http_node(task->request)->env, &task->timer);
    on_tick(task);
}

void task_begin(struct task *task, struct http_request *request,
                json_t *(*progress)(struct task *task))
{
    task->request = request;
    task->progress = progress;
    http_stream_begin(request, "application/x-ndjson",
                      (struct http_stream){on_drained, on_closed, task});
    timer_start(http_node(request)->env, &task->timer, PROGRESS_INTERVAL_MS, on_tick, task);
}

void task_end(struct task *task, const struct error *err, json_t *result)
{
    timer_stop(http_node(task->request)->env, &task->timer);
    send_line(task, err != NULL ? http_error_json(err) : json_pack("{s:O}", "result", result));
    json_decref(result);
    http_stream_end(task->request, true);
}
