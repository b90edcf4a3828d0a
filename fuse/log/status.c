/* The files `status` and `holes`. */
#include "fuse/log/task.h"
#include "fuse/text_file.h"
#include "src/log/describe.h"

static int reply_described(struct task *task,
                           int (*describe)(struct log *, struct buffer *, struct need *,
                                           struct error *),
                           struct error *err)
{
    task->out.size = 0;

    const int code = describe(task->log, &task->out, &task->need, err);
    if (code == 0)
        reply_text(task->request, &task->out, log_modified_ns(task->log));
    return code;
}

static int status_step(struct task *task, struct error *err)
{
    return reply_described(task, log_describe_status, err);
}

static int holes_step(struct task *task, struct error *err)
{
    return reply_described(task, log_describe_holes, err);
}

static void generate_status(struct request *request, void *log)
{
    task_run(&(struct task){.step = status_step, .request = request, .log = log});
}

static void generate_holes(struct request *request, void *log)
{
    task_run(&(struct task){.step = holes_step, .request = request, .log = log});
}

static void reply_text_file(struct request *request, void (*generate)(struct request *, void *))
{
    const struct text_file file = {generate, scope_of(request)->view.log};
    const struct entry entry = text_file_entry(&file);

    reply_entry(request, &entry);
}

void status_lookup(struct request *request, UNUSED const char *name)
{
    reply_text_file(request, generate_status);
}

void holes_lookup(struct request *request, UNUSED const char *name)
{
    reply_text_file(request, generate_holes);
}
