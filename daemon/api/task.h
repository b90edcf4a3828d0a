/* Long work behind a request. The reply is lines of JSON: {"progress": {...}} a few times a second,
 * then {"result": {...}} or the object of an error. */
#pragma once

#include "daemon/http.h"
#include "src/util/env.h"

struct task {
    /* Returns a new object, or NULL once it has called task_end. Also called a last time, with
     * `abandoned` set, when the client goes or the daemon stops. */
    json_t *(*progress)(struct task *task);
    bool abandoned;

    struct http_request *request;
    struct timer timer;
    bool congested;
};

/* `task` is zeroed, and comes from http_allocate. */
void task_begin(struct task *task, struct http_request *request,
                json_t *(*progress)(struct task *task));
/* Ends the request, with `result` unless there is an error. Releases `result`. */
void task_end(struct task *task, const struct error *err, json_t *result);
