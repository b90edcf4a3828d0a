/* A request on a log, repeated until the log has what it needs: see struct need. */
#pragma once

#include "fuse/log/scope.h"

/* An operation fills in its step and the arguments that it has. */
struct task {
    /* Replies and returns 0; or returns an error, which is replied; or EAGAIN, to be run again. */
    int (*step)(struct task *task, struct error *err);
    struct request *request;

    /* Copied if the task has to wait. */
    const char *name;
    const char *new_name;
    struct slice data;

    uint64_t offset;
    size_t size;
    struct place target; /* Of a rename. The kernel keeps it while it waits. */
    uint32_t mode;
    int flags;
    struct attribute_change change;
    struct listing *listing;

    /* What earlier runs of the step have done. */
    bool changed;
    uint64_t file;
    struct buffer out;       /* Freed at the end. */
    struct content *content; /* Closed at the end, unless the step has taken it. */

    struct log *log; /* NULL: the scope's. */
    struct need need;
};

/* `task` need last only for the call. */
void task_run(struct task *task);

static inline const struct view *task_view(const struct task *task)
{
    return &scope_of(task->request)->view;
}

/* For a step on an inode that was found earlier: if that is gone, so is what the kernel knows. */
static inline int stale_if_gone(int code, struct error *err)
{
    if (code == ENOENT)
        err->code = code = ESTALE;
    return code;
}
