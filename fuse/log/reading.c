#include "fuse/log/reading.h"

void reading_attach(struct reading *reading, struct handle *handle)
{
    if (handle == NULL || reading->content == NULL)
        return;
    if (handle->inode->state == NULL)
        handle->inode->state = allocate(sizeof(struct list));
    reading->handle = handle;
    list_append(handle->inode->state, &reading->link);
}

void reading_close(struct reading *reading)
{
    if (reading->handle != NULL)
        list_remove(reading->handle->inode->state, &reading->link);
    if (reading->content != NULL)
        content_close(reading->content);
}

void reading_forget(struct inode *inode)
{
    free(inode->state);
}

struct content *reading_content(const struct request *request)
{
    const struct list *readings = request->inode->state;

    if (readings == NULL)
        return NULL;
    list_each (link, readings) {
        const struct reading *reading = CONTAINER_OF(link, struct reading, link);

        if (reading->handle->item == request->item)
            return reading->content;
    }
    return NULL;
}

static int read_step(struct task *task, struct error *err)
{
    const struct reading *reading = task->request->handle->state;
    const int code =
        content_read(reading->content, task->offset, task->size, &task->out, &task->need, err);

    /* The bytes before a hole are given, and the next read fails. The page cache would take such a
     * short answer for the end of the file. */
    if (code != 0 && (code == EAGAIN || task->out.size == 0 || reading->cached))
        return code;
    reply_data(task->request, buffer_slice(&task->out));
    return 0;
}

void reading_read(struct request *request, uint64_t offset, size_t size)
{
    task_run(&(struct task){.step = read_step, .request = request, .offset = offset, .size = size});
}
