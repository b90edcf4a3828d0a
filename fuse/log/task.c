#include "fuse/log/task.h"

#include <string.h>

/* A task with its own copies of the arguments. */
struct waiting {
    struct task task;
    char *name;
    char *new_name;
    void *data;
};

static int take_step(struct task *task, struct error *err)
{
    if (request_abandoned(task->request))
        return error_set(err, EINTR, "the caller has gone");
    if (!log_exists(task->log))
        return error_set(err, ESTALE, "the log was destroyed");
    return task->step(task, err);
}

/* `err` is NULL if the step has replied. */
static void finish(struct task *task, const struct error *err)
{
    if (task->content != NULL)
        content_close(task->content);
    buffer_free(&task->out);
    if (err != NULL)
        reply_error(task->request, err);
}

static void on_ready(void *context, const struct error *failure)
{
    struct waiting *waiting = context;
    struct task *task = &waiting->task;
    struct error err;

    if (failure == NULL) {
        const int code = take_step(task, &err);

        if (code == EAGAIN) {
            log_await(task->log, &task->need, (struct completion){on_ready, waiting});
            return;
        }
        failure = code != 0 ? &err : NULL;
    }
    finish(task, failure);
    free(waiting->name);
    free(waiting->new_name);
    free(waiting->data);
    free(waiting);
}

static void begin_waiting(const struct task *task)
{
    struct waiting *waiting = allocate(sizeof *waiting);

    waiting->task = *task;
    if (task->name != NULL)
        waiting->task.name = waiting->name = duplicate(task->name, strlen(task->name));
    if (task->new_name != NULL)
        waiting->task.new_name = waiting->new_name =
            duplicate(task->new_name, strlen(task->new_name));
    if (task->data.size > 0)
        waiting->task.data.data = waiting->data = duplicate(task->data.data, task->data.size);
    log_await(task->log, &waiting->task.need, (struct completion){on_ready, waiting});
}

/* Not log_attempt: nearly every task ends at its first step, and then nothing is copied. */
void task_run(struct task *task)
{
    struct error err;

    if (task->log == NULL)
        task->log = task_view(task)->log;

    const int code = take_step(task, &err);
    if (code == EAGAIN)
        begin_waiting(task);
    else
        finish(task, code != 0 ? &err : NULL);
}
