/* The file `append`: a message for each line. It reads as empty. */
#include "fuse/queue/top.h"
#include "src/queue/producer.h"

struct pending_write {
    struct request *request;
    size_t size;
};

static void on_written(void *context, const struct error *err)
{
    struct pending_write *write = context;

    if (err != NULL)
        reply_error(write->request, err);
    else
        reply_written(write->request, write->size);
    free(write);
}

void producer_serve_write(struct request *request, struct producer *producer, uint64_t offset,
                          struct slice data, int flags)
{
    struct pending_write *write = allocate(sizeof *write);
    const struct completion reply = {on_written, write};

    *write = (struct pending_write){request, data.size};
    if ((flags & O_APPEND) != 0)
        offset = PRODUCER_APPEND;
    if ((flags & O_DSYNC) != 0) {
        producer_write(producer, offset, data, (struct completion){0});
        producer_flush(producer, reply);
    } else {
        producer_write(producer, offset, data, reply);
    }
}

static struct attributes append_attributes(const struct request *request)
{
    struct env *env = request->node->env;

    return (struct attributes){
        .mode = S_IFREG | 0644, .modified_ns = env->wall_ns(env), .lasting = true};
}

static void append_getattr(struct request *request)
{
    const struct attributes attributes = append_attributes(request);

    reply_attributes(request, &attributes);
}

static void append_setattr(struct request *request, const struct attribute_change *change)
{
    if ((change->fields & SET_SIZE) != 0 && change->size > 0)
        reply_errno(request, EPERM);
    else
        append_getattr(request);
}

static void append_open(struct request *request, int flags)
{
    struct queue *queue = queue_of_inode(request->inode);
    struct producer *producer = NULL;
    struct error err;

    if (queue_destroyed(queue))
        reply_errno(request, ESTALE);
    else if (open_writes(flags) && producer_open(&producer, queue, PRODUCER_LINES, &err) != 0)
        reply_error(request, &err);
    else
        reply_open(request, producer, CACHE_NEVER);
}

static void append_read(struct request *request, UNUSED uint64_t offset, UNUSED size_t size)
{
    reply_data(request, slice_of(NULL, 0));
}

static void append_write(struct request *request, uint64_t offset, struct slice data, int flags)
{
    producer_serve_write(request, request->handle->state, offset, data, flags);
}

static void append_flush(struct request *request)
{
    if (request->handle->state != NULL)
        producer_flush(request->handle->state, reply_on_completion(request));
    else
        reply_done(request);
}

static void append_release(struct handle *handle)
{
    if (handle->state != NULL)
        producer_close(handle->state);
}

static const struct inode_kind append_kind = {
    .getattr = append_getattr,
    .setattr = append_setattr,
    .open = append_open,
    .read = append_read,
    .write = append_write,
    .flush = append_flush,
    .fsync = append_flush,
    .release = append_release,
};

void append_lookup_top(struct request *request)
{
    reply_entry(request, &(struct entry){
                             .kind = &append_kind,
                             .key = slice_of(request->inode->key, request->inode->key_size),
                             .attributes = append_attributes(request),
                             .lasting = true,
                         });
}
