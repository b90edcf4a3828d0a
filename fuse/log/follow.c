/* tail/follow: records as they arrive, to a reader that blocks or polls.
 *
 * It is a regular file, and tools such as head read too much of one and seek back. So the bytes of
 * the last read are kept until a later offset is asked for. */
#include "src/log/follow.h"

#include "fuse/log/task.h"

#include <string.h>

enum {
    /* A read this small gets one line. The shell's `read` then has no cause to seek back, which
     * poll would not hear of. */
    LINE_READ_MAX = 4096,
    KEPT_CAPACITY_MAX = 256 * 1024,
};

struct follow_key {
    struct scope scope;
    uint64_t from;
};

struct following {
    struct follower *follower;
    struct handle *handle;
    struct buffer window;
    uint64_t window_offset;
    uint64_t next_offset; /* Where the last read ended. */
    struct error failure; /* To report once the window is read; ENOENT is the end. */
    struct list reads;
};

struct blocked_read {
    struct request *request;
    uint64_t offset;
    size_t size;
    struct link link;
};

static uint64_t window_end(const struct following *following)
{
    return following->window_offset + following->window.size;
}

/* Takes records until the window reaches `end` or none is ready. */
static void fill(struct following *following, uint64_t end)
{
    while (following->failure.code == 0 && window_end(following) < end) {
        struct record record;
        struct error err;
        const int code = follower_next(following->follower, &record, &err);

        if (code == EAGAIN)
            return;
        if (code != 0)
            following->failure = err;
        else
            buffer_put_slice(&following->window, record.body);
    }
}

/* Waits until half can go, so that small reads of a large record do not each move all of it. */
static void discard_before(struct following *following, uint64_t offset)
{
    struct buffer *window = &following->window;
    const size_t size = offset - following->window_offset;

    if (size == 0 || size < window->size / 2)
        return;
    memmove(window->data, window->data + size, window->size - size);
    window->size -= size;
    following->window_offset = offset;
    if (window->size == 0 && window->capacity > KEPT_CAPACITY_MAX)
        buffer_free(window);
}

static void reply_failure(struct following *following, struct request *request)
{
    const struct error failure = following->failure;

    if (failure.code == ENOENT) {
        reply_data(request, (struct slice){0});
        return;
    }
    following->failure.code = 0;
    reply_error(request, &failure);
}

/* Whether a read can be answered now. */
static bool prepare(struct following *following, uint64_t offset, size_t size)
{
    if (offset < following->window_offset || offset > window_end(following))
        return true;
    discard_before(following, offset);
    fill(following, offset + size);
    return offset < window_end(following) || following->failure.code != 0;
}

static void answer(struct following *following, struct request *request, uint64_t offset,
                   size_t size)
{
    if (offset < following->window_offset || offset > window_end(following)) {
        reply_errno(request, ESPIPE);
        return;
    }
    if (offset == window_end(following)) {
        reply_failure(following, request);
        return;
    }

    struct slice data =
        slice_part(buffer_slice(&following->window), offset - following->window_offset,
                   MIN(size, window_end(following) - offset));
    const uint8_t *line_end = size <= LINE_READ_MAX ? memchr(data.data, '\n', data.size) : NULL;

    if (line_end != NULL)
        data.size = (size_t)(line_end - data.data) + 1;
    following->next_offset = offset + data.size;
    reply_data(request, data);
}

/* The kernel keeps the handle open while it waits for a read, so no reply here frees it. */
static void on_wake(void *context, UNUSED const struct error *err)
{
    struct following *following = context;

    list_each (link, &following->reads) {
        struct blocked_read *read = CONTAINER_OF(link, struct blocked_read, link);

        if (prepare(following, read->offset, read->size)) {
            list_remove(&following->reads, link);
            answer(following, read->request, read->offset, read->size);
            free(read);
        }
    }
    handle_wake(following->handle);
}

static void cancel_read(struct request *request)
{
    struct following *following = request->handle->state;

    list_each (link, &following->reads) {
        struct blocked_read *read = CONTAINER_OF(link, struct blocked_read, link);

        if (read->request == request) {
            list_remove(&following->reads, link);
            free(read);
        }
    }
    reply_errno(request, EINTR);
}

static void follow_read(struct request *request, uint64_t offset, size_t size)
{
    struct following *following = request->handle->state;

    if (prepare(following, offset, size)) {
        answer(following, request, offset, size);
    } else if ((request->flags & O_NONBLOCK) != 0) {
        reply_errno(request, EAGAIN);
    } else {
        struct blocked_read *read = allocate(sizeof *read);

        *read = (struct blocked_read){.request = request, .offset = offset, .size = size};
        list_append(&following->reads, &read->link);
        request_on_interrupt(request, cancel_read);
    }
}

static bool follow_readable(struct handle *handle)
{
    struct following *following = handle->state;

    fill(following, following->next_offset + 1);
    return following->next_offset < window_end(following) || following->failure.code != 0;
}

static int open_step(struct task *task, struct error *err)
{
    const struct follow_key *key = task->request->inode->key;
    struct following *following = allocate(sizeof *following);
    const int code = follower_open(&following->follower, task->log, key->from, false,
                                   (struct completion){on_wake, following}, &task->need, err);

    if (code != 0) {
        free(following);
        return code;
    }

    struct handle *handle = reply_open(task->request, following, CACHE_NEVER);
    if (handle != NULL)
        following->handle = handle;
    return 0;
}

static void follow_open(struct request *request, UNUSED int flags)
{
    task_run(&(struct task){.step = open_step, .request = request});
}

static void follow_release(struct handle *handle)
{
    struct following *following = handle->state;

    follower_close(following->follower);
    buffer_free(&following->window);
    free(following);
}

static struct attributes follow_attributes(const struct request *request)
{
    return (struct attributes){.mode = MODE_VIEW,
                               .modified_ns = log_modified_ns(scope_of(request)->view.log)};
}

static void follow_getattr(struct request *request)
{
    const struct attributes attributes = follow_attributes(request);

    reply_attributes(request, &attributes);
}

static const struct inode_kind follow_kind = {
    .getattr = follow_getattr,
    .open = follow_open,
    .read = follow_read,
    .readable = follow_readable,
    .release = follow_release,
};

void follow_lookup(struct request *request, uint64_t from)
{
    const struct follow_key key = {*scope_of(request), from};

    reply_entry(request, &(struct entry){.kind = &follow_kind,
                                         .key = KEY_OF(key),
                                         .attributes = follow_attributes(request)});
}
