/* Files that join the bodies of a range of records: stream, latest, tail/N and tail/since@TIME. */
#include "fuse/log/reading.h"

enum excerpt_type {
    EXCERPT_STREAM,
    EXCERPT_LATEST,
    EXCERPT_LAST,
    EXCERPT_SINCE,
};

struct excerpt_key {
    struct scope scope;
    uint64_t type;     /* enum excerpt_type */
    uint64_t argument; /* A count of records, or a time. */
    uint64_t edition;  /* Only the stream grows; the others get a new one with each record. */
};

static const struct inode_kind excerpt_kind;

static int open_content(struct task *task, const struct excerpt_key *key, struct error *err)
{
    const struct view *view = &key->scope.view;

    if (task->content != NULL)
        return 0;
    if (key->type == EXCERPT_STREAM)
        return content_open_stream(&task->content, view, &task->need, err);
    if (key->type == EXCERPT_LATEST || key->type == EXCERPT_LAST)
        return content_open_tail(&task->content, view, key->argument, &task->need, err);
    return content_open_since(&task->content, view, (int64_t)key->argument, &task->need, err);
}

static int describe(struct task *task, struct content *content, struct attributes *out,
                    struct error *err)
{
    struct view_summary summary;
    const int code = view_summary(task_view(task), &summary, &task->need, err);

    if (code != 0)
        return code;
    *out = (struct attributes){.mode = MODE_VIEW, .modified_ns = summary.modified_ns};
    return content_size(content, &out->size, &task->need, err);
}

static int lookup_step(struct task *task, struct error *err)
{
    struct excerpt_key key = {
        .scope = *scope_of(task->request), .type = task->mode, .argument = task->offset};
    struct entry entry = {.kind = &excerpt_kind, .key = KEY_OF(key)};
    int code = open_content(task, &key, err);

    if (code == 0)
        code = describe(task, task->content, &entry.attributes, err);
    if (code != 0)
        return code;
    key.edition = content_edition(task->content);
    reply_entry(task->request, &entry);
    return 0;
}

static void excerpt_lookup(struct request *request, enum excerpt_type type, uint64_t argument)
{
    task_run(
        &(struct task){.step = lookup_step, .request = request, .mode = type, .offset = argument});
}

void stream_lookup(struct request *request, UNUSED const char *name)
{
    excerpt_lookup(request, EXCERPT_STREAM, 0);
}

void latest_lookup(struct request *request, UNUSED const char *name)
{
    /* A type of its own keeps it apart from tail/1, which has another st_ino. */
    excerpt_lookup(request, EXCERPT_LATEST, 1);
}

void last_records_lookup(struct request *request, uint64_t count)
{
    excerpt_lookup(request, EXCERPT_LAST, count);
}

void since_lookup(struct request *request, int64_t time_ns)
{
    excerpt_lookup(request, EXCERPT_SINCE, (uint64_t)time_ns);
}

static int getattr_step(struct task *task, struct error *err)
{
    const struct excerpt_key *key = task->request->inode->key;
    struct attributes attributes;
    int code = open_content(task, key, err);

    if (code != 0)
        return code;

    struct content *older =
        content_edition(task->content) != key->edition ? reading_content(task->request) : NULL;
    code = describe(task, older != NULL ? older : task->content, &attributes, err);
    if (code == 0)
        reply_attributes(task->request, &attributes);
    return code;
}

static void excerpt_getattr(struct request *request)
{
    task_run(&(struct task){.step = getattr_step, .request = request});
}

static int open_step(struct task *task, struct error *err)
{
    const int code = open_content(task, task->request->inode->key, err);

    if (code != 0)
        return code;

    struct reading *reading = allocate(sizeof *reading);
    reading->content = task->content;
    task->content = NULL;
    reading_attach(reading, reply_open(task->request, reading, CACHE_NEVER));
    return 0;
}

static void excerpt_open(struct request *request, UNUSED int flags)
{
    task_run(&(struct task){.step = open_step, .request = request});
}

static void excerpt_release(struct handle *handle)
{
    reading_close(handle->state);
    free(handle->state);
}

static const struct inode_kind excerpt_kind = {
    .getattr = excerpt_getattr,
    .forget = reading_forget,
    .open = excerpt_open,
    .read = reading_read,
    .release = excerpt_release,
};
