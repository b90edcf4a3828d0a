#include "src/queue/inbox.h"

#include "src/queue/lane.h"

#include <string.h>

struct posting_rename {
    struct inbox_file *file;
    struct completion completion;
};

int inbox_create(struct inbox_file **out, struct queue *queue, const char *name, struct error *err)
{
    struct env *env = queue_node(queue)->env;
    const bool waits = name[0] == '.';
    struct producer *producer = NULL;

    if (waits && queue->inbox_names.count >= INBOX_NAMES_MAX)
        return error_set(err, ENOSPC, "%s/in has %d dot-names; rename or remove some",
                         shown(queue_name(queue)).text, INBOX_NAMES_MAX);
    const int code = producer_open(&producer, queue, waits ? PRODUCER_LATER : PRODUCER_FILE, err);
    if (code != 0)
        return code;
    struct inbox_file *file = allocate(sizeof *file);
    *file = (struct inbox_file){
        .queue = queue,
        .serial = ++queue->last_inbox_serial,
        .name = waits ? duplicate(name, strlen(name)) : NULL,
        .producer = producer,
        .users = 1,
        .modified_ns = env->wall_ns(env),
    };
    if (waits)
        list_append(&queue->inbox_names, &file->link);
    map_put(&queue->inbox, KEY_OF(file->serial), file);
    *out = file;
    return 0;
}

void inbox_leave(struct inbox_file *file)
{
    if (--file->users > 0 || file->name != NULL)
        return;
    map_remove(&file->queue->inbox, KEY_OF(file->serial));
    producer_close(file->producer);
    free(file);
}

struct inbox_file *inbox_by_serial(const struct queue *queue, uint64_t serial)
{
    return map_get(&queue->inbox, KEY_OF(serial));
}

struct inbox_file *inbox_by_name(const struct queue *queue, const char *name)
{
    list_each (at, &queue->inbox_names) {
        struct inbox_file *file = CONTAINER_OF(at, struct inbox_file, link);
        if (strcmp(file->name, name) == 0)
            return file;
    }
    return NULL;
}

const struct list *inbox_named(const struct queue *queue)
{
    return &queue->inbox_names;
}

static void drop_name(struct inbox_file *file)
{
    if (file->name != NULL)
        list_remove(&file->queue->inbox_names, &file->link);
    free(file->name);
    file->name = NULL;
}

void inbox_unlink(struct inbox_file *file)
{
    file->users++;
    drop_name(file);
    inbox_leave(file);
}

void inbox_clear(struct queue *queue)
{
    list_each (at, &queue->inbox_names)
        inbox_unlink(CONTAINER_OF(at, struct inbox_file, link));
}

static void on_started(void *context, const struct error *err)
{
    struct posting_rename *rename = context;

    if (err == NULL)
        drop_name(rename->file);
    inbox_leave(rename->file);
    complete(rename->completion, err);
    free(rename);
}

void inbox_rename(struct inbox_file *file, const char *name, struct completion completion)
{
    struct inbox_file *replaced = inbox_by_name(file->queue, name);

    if (name[0] != '.') {
        struct posting_rename *rename = allocate(sizeof *rename);
        *rename = (struct posting_rename){file, completion};
        file->users++;
        producer_start(file->producer, (struct completion){on_started, rename});
        return;
    }
    if (replaced != NULL && replaced != file)
        inbox_unlink(replaced);
    free(file->name);
    file->name = duplicate(name, strlen(name));
    complete(completion, NULL);
}
