/* An append-only file. Its inode is keyed by its edition, so that each has its own size. */
#include "fuse/log/file.h"

#include "fuse/log/reading.h"
#include "src/log/append.h"
#include "src/log/branch.h"

#include <unistd.h>

struct opening {
    struct reading reading;
    struct appender *appender; /* NULL if the handle only reads. */
    bool by_line;
};

struct synchronous_write {
    struct request *request;
    size_t size;
};

uint64_t file_identity(const struct scope *scope, uint64_t file)
{
    uint8_t name[9] = {'/'};

    store_u64(name + 1, file);
    return identity_within(scope->identity, slice_of(name, sizeof name));
}

int scope_check_writable(const struct scope *scope, struct error *err)
{
    if (scope->top != 0)
        return 0;
    return error_set(err, EROFS, "branches and checkpoints can only be read; write in '%s' itself",
                     shown(log_name(scope->view.log)).text);
}

int file_entry(struct task *task, const struct file_state *file, struct item_key *key,
               struct entry *out, struct error *err)
{
    const struct scope *scope = scope_of(task->request);
    const bool folder = (file->flags & FILE_FOLDER) != 0;

    *key = (struct item_key){.scope = *scope, .upper = file->id >> 32};
    *out = (struct entry){
        .kind = folder ? &folder_kind : &file_kind,
        .key = KEY_OF(*key),
        .item = (uint32_t)file->id,
        .attributes = {.mode = (folder ? S_IFDIR : S_IFREG) | (file->mode & ALLPERMS),
                       .modified_ns = file->modified_ns,
                       .accessed_ns = file->accessed_ns,
                       .identity = file_identity(scope, file->id),
                       .unlinked = (file->flags & FILE_UNLINKED) != 0},
    };
    if (folder) {
        *key = folder_key((struct place){task->request->inode, task->request->item}, file->id);
        return 0;
    }
    return view_file_shape(&scope->view, file, &out->attributes.size, &key->edition, &task->need,
                           err);
}

static int find_entry(struct task *task, struct item_key *key, struct entry *out, struct error *err)
{
    struct file_state file;
    const int code = view_file(task_view(task), task->file, &file, &task->need, err);

    return code != 0 ? stale_if_gone(code, err) : file_entry(task, &file, key, out, err);
}

static int getattr_step(struct task *task, struct error *err)
{
    const struct item_key *known = task->request->inode->key;
    struct item_key key;
    struct entry entry;

    if (task->file == FILE_ROOT) {
        entry.attributes = scope_attributes(&known->scope);
        reply_attributes(task->request, &entry.attributes);
        return 0;
    }

    int code = find_entry(task, &key, &entry, err);
    if (code != 0)
        return code;
    /* Another branch has become main, where this id is something of the other type. */
    if (entry.kind != task->request->inode->kind)
        return error_set(err, ESTALE, "the file is not on this history");

    struct content *content = key.edition != known->edition ? reading_content(task->request) : NULL;
    if (content != NULL)
        code = content_size(content, &entry.attributes.size, &task->need, err);
    if (code == 0)
        reply_attributes(task->request, &entry.attributes);
    return code;
}

void file_getattr(struct request *request)
{
    task_run(&(struct task){.step = getattr_step, .request = request, .file = request_id(request)});
}

static int setattr_step(struct task *task, struct error *err)
{
    const uint32_t fields = task->change.fields;
    const struct file_change change = {
        .fields = ((fields & SET_MODE) != 0 ? CHANGE_MODE : 0U) |
                  ((fields & SET_SIZE) != 0 ? CHANGE_SIZE : 0U) |
                  ((fields & SET_MODIFIED) != 0 ? CHANGE_MODIFIED : 0U) |
                  ((fields & SET_ACCESSED) != 0 ? CHANGE_ACCESSED : 0U),
        .mode = task->change.mode,
        .size = task->change.size,
        .modified_ns = task->change.modified_ns,
        .accessed_ns = task->change.accessed_ns,
    };

    if (fields != 0 && !task->changed) {
        int code = scope_check_writable(scope_of(task->request), err);

        if (code == 0)
            code = file_change(task->log, task->file, &change, &task->need, err);
        if (code != 0)
            return code;
        task->changed = true;
    }
    return getattr_step(task, err);
}

void file_setattr(struct request *request, const struct attribute_change *change)
{
    task_run(&(struct task){
        .step = setattr_step, .request = request, .file = request_id(request), .change = *change});
}

static int access_for(int flags)
{
    return ((flags & O_ACCMODE) != O_WRONLY ? R_OK : 0) | (open_writes(flags) ? W_OK : 0);
}

/* Only a checkpoint's files never grow; and the page cache cannot stop exactly at a hole. */
static bool is_immutable(struct task *task)
{
    const struct item_key *key = task->request->inode->key;
    struct need need = task->need;
    struct hole *holes = NULL;
    size_t count = 0;
    struct error ignored;

    if (key->scope.view.kind != VIEW_CHECKPOINT || task->name != NULL ||
        content_edition(task->content) != key->edition || content_is_partial(task->content) ||
        view_holes(&key->scope.view, &holes, &count, &need, &ignored) != 0)
        return false;
    free(holes);
    return count == 0;
}

static int open_for_writing(struct task *task, const struct entry *entry, struct opening *file,
                            struct error *err)
{
    int code = scope_check_writable(scope_of(task->request), err);

    file->by_line = (task->flags & O_APPEND) != 0;
    if (code == 0)
        code =
            appender_open(&file->appender, task->log, task->file, file->by_line, &task->need, err);
    if (code == 0 && (task->flags & O_TRUNC) != 0 && entry->attributes.size > 0) {
        appender_close(file->appender);
        return error_set(err, EPERM, "a file in '%s' cannot be truncated; append with >>",
                         shown(log_name(task->log)).text);
    }
    return code;
}

int file_open_step(struct task *task, struct error *err)
{
    const int access = access_for(task->flags);
    struct opening opened = {0};
    struct item_key key;
    struct entry entry;
    int code = find_entry(task, &key, &entry, err);

    if (code != 0)
        return code;
    if (entry.kind != &file_kind)
        return error_set(err, task->name != NULL ? EISDIR : ESTALE, "that name is a folder");
    if (!task->changed && !request_permitted(task->request, entry.attributes.mode, access))
        return error_set(err, EACCES, "the file's mode forbids it");
    if ((access & R_OK) != 0 && task->content == NULL)
        code = content_open_file(&task->content, task_view(task), task->file, &task->need, err);
    if (code == 0 && (access & W_OK) != 0)
        code = open_for_writing(task, &entry, &opened, err);
    if (code != 0)
        return code;

    struct opening *file = duplicate(&opened, sizeof opened);
    file->reading.cached = task->content != NULL && is_immutable(task);
    file->reading.content = task->content;
    task->content = NULL;

    const enum caching caching = file->reading.cached ? CACHE_IMMUTABLE : CACHE_NEVER;
    reading_attach(&file->reading, task->name != NULL
                                       ? reply_created(task->request, &entry, file, caching)
                                       : reply_open(task->request, file, caching));
    return 0;
}

static void file_open(struct request *request, int flags)
{
    task_run(&(struct task){
        .step = file_open_step, .request = request, .file = request_id(request), .flags = flags});
}

/* fcntl can set or clear O_APPEND at any time, as fdopen does. */
static int follow_append_flag(struct task *task, struct opening *file, struct error *err)
{
    const bool by_line = (task->flags & O_APPEND) != 0;
    struct appender *appender = NULL;

    if (by_line == file->by_line)
        return 0;

    const int code =
        appender_open(&appender, task->log, request_id(task->request), by_line, &task->need, err);
    if (code != 0)
        return code;
    appender_close(file->appender);
    file->appender = appender;
    file->by_line = by_line;
    return 0;
}

static void on_written_durably(void *context, const struct error *err)
{
    struct synchronous_write *write = context;

    if (err != NULL)
        reply_error(write->request, err);
    else
        reply_written(write->request, write->size);
    free(write);
}

static int write_step(struct task *task, struct error *err)
{
    struct opening *file = task->request->handle->state;
    /* For an append the kernel's offset is only its last known size, which another mount moves. */
    const uint64_t offset = (task->flags & O_APPEND) != 0 ? OFFSET_END : task->offset;
    int code = follow_append_flag(task, file, err);

    if (code == 0)
        code = appender_write(file->appender, offset, task->data, &task->need, err);
    if (code != 0)
        return code;
    if ((task->flags & O_DSYNC) == 0) {
        reply_written(task->request, task->data.size);
        return 0;
    }

    /* The kernel sends no fsync after a direct write. */
    struct synchronous_write *write = allocate(sizeof *write);
    *write = (struct synchronous_write){task->request, task->data.size};
    appender_commit(file->appender, (struct completion){on_written_durably, write});
    return 0;
}

static void file_write(struct request *request, uint64_t offset, struct slice data, int flags)
{
    task_run(&(struct task){
        .step = write_step, .request = request, .offset = offset, .data = data, .flags = flags});
}

/* Every close of a duplicated descriptor flushes, so more writes may follow. */
static void file_flush(struct request *request)
{
    const struct opening *file = request->handle->state;

    appender_commit(file->appender, reply_on_completion(request));
}

/* fsync covers the whole file and its attributes, whichever descriptor changed them: `sync FILE`
 * opens it only to read. */
static void file_fsync(struct request *request)
{
    const struct opening *file = request->handle->state;
    const struct scope *scope = scope_of(request);
    struct error err;

    if (scope->top != 0 && file_finish(scope->view.log, request_id(request), &err) != 0)
        reply_error(request, &err);
    else if (file->appender != NULL)
        file_flush(request);
    else
        folder_fsync(request);
}

static void file_release(struct handle *handle)
{
    struct opening *file = handle->state;

    if (file->appender != NULL)
        appender_close(file->appender);
    reading_close(&file->reading);
    free(file);
}

const struct inode_kind file_kind = {
    .getattr = file_getattr,
    .setattr = file_setattr,
    .forget = reading_forget,
    .open = file_open,
    .read = reading_read,
    .write = file_write,
    .flush = file_flush,
    .fsync = file_fsync,
    .release = file_release,
};
