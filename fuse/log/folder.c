/* A folder of named files. The top folder of a view also holds the fixtures. */
#include "fuse/log/file.h"

#include "src/log/append.h"

#include <stdio.h>

/* A folder that was moved elsewhere, by another mount or node, becomes another inode. The kernel
 * allows a directory one place, and fails a lookup with ESTALE if it cannot move it just then. */
struct item_key folder_key(struct place parent, uint64_t folder)
{
    const uint64_t place[] = {parent.inode->slot, parent.item};

    return (struct item_key){.scope = *(const struct scope *)parent.inode->key,
                             .upper = folder >> 32,
                             .edition = identity_within(folder, KEY_OF(place))};
}

static int reply_file(struct task *task, const struct file_state *file, struct error *err)
{
    struct item_key key;
    struct entry entry;
    const int code = file_entry(task, file, &key, &entry, err);

    if (code == 0)
        reply_entry(task->request, &entry);
    return code;
}

static int lookup_step(struct task *task, struct error *err)
{
    const uint64_t folder = request_id(task->request);
    const struct fixture *fixture = fixture_find(scope_of(task->request), folder, task->name);
    struct file_state file;

    if (fixture != NULL) {
        fixture->lookup(task->request, task->name);
        return 0;
    }

    const int code = view_lookup(task_view(task), folder, task->name, &file, &task->need, err);
    return code != 0 ? code : reply_file(task, &file, err);
}

static void folder_lookup(struct request *request, const char *name)
{
    task_run(&(struct task){.step = lookup_step, .request = request, .name = name});
}

static bool list_file(void *context, const struct file_state *file)
{
    const struct task *task = context;
    const struct scope *scope = scope_of(task->request);
    const struct entry entry = {
        .attributes = {.mode = (file->flags & FILE_FOLDER) != 0 ? S_IFDIR : S_IFREG,
                       .identity = file_identity(scope, file->id)}};

    return listing_add(task->listing, file->name, &entry);
}

static int list_step(struct task *task, struct error *err)
{
    const struct scope *scope = scope_of(task->request);
    const uint64_t folder = request_id(task->request);
    char after[NAME_SIZE_MAX + 1] = "";
    int code = 0;

    if (folder != FILE_ROOT || fixtures_list(scope, task->listing)) {
        if (fixture_find(scope, folder, listing_after(task->listing)) == NULL)
            (void)snprintf(after, sizeof after, "%s", listing_after(task->listing));
        code = view_list(&scope->view, folder, after, list_file, task, &task->need, err);
    }
    if (code == 0)
        reply_listing(task->request);
    return code;
}

static void folder_list(struct request *request, struct listing *listing)
{
    task_run(&(struct task){.step = list_step, .request = request, .listing = listing});
}

static int make(struct task *task, uint32_t flags, struct file_state *out, struct error *err)
{
    const int code = scope_check_writable(scope_of(task->request), err);

    if (code != 0)
        return code;
    return file_create(task->log, request_id(task->request), task->name, task->mode, flags, out,
                       &task->need, err);
}

static int mkdir_step(struct task *task, struct error *err)
{
    struct file_state folder;
    const int code = make(task, FILE_FOLDER, &folder, err);

    return code != 0 ? code : reply_file(task, &folder, err);
}

static void folder_mkdir(struct request *request, const char *name, uint32_t mode)
{
    task_run(&(struct task){.step = mkdir_step, .request = request, .name = name, .mode = mode});
}

static int create_step(struct task *task, struct error *err)
{
    struct file_state file;
    int code = make(task, 0, &file, err);

    task->changed = code == 0;
    if (code == EEXIST && (task->flags & O_EXCL) == 0)
        code = view_lookup(task_view(task), request_id(task->request), task->name, &file,
                           &task->need, err);
    if (code != 0)
        return code;
    task->file = file.id;
    task->step = file_open_step;
    return file_open_step(task, err);
}

static void folder_create(struct request *request, const char *name, uint32_t mode, int flags)
{
    task_run(&(struct task){
        .step = create_step, .request = request, .name = name, .mode = mode, .flags = flags});
}

/* Whether the task's name can be taken away. */
static int check_movable(const struct task *task, struct error *err)
{
    const struct scope *scope = scope_of(task->request);

    if (fixture_find(scope, request_id(task->request), task->name) != NULL)
        return error_set(err, EPERM, "'%s' is part of every log", task->name);
    return scope_check_writable(scope, err);
}

static int unlink_step(struct task *task, struct error *err)
{
    int code = check_movable(task, err);

    if (code == 0)
        code = file_unlink(task->log, request_id(task->request), task->name, &task->need, err);
    if (code == 0)
        reply_done(task->request);
    return code;
}

static void folder_unlink(struct request *request, const char *name)
{
    task_run(&(struct task){.step = unlink_step, .request = request, .name = name});
}

/* The kernel moves the inode of a folder that it renames itself; a shell inside keeps its path. */
static void move_inode(const struct task *task, uint64_t folder)
{
    const struct request *request = task->request;
    const struct item_key old_key =
        folder_key((struct place){request->inode, request->item}, folder);
    const struct item_key new_key = folder_key(task->target, folder);
    struct inode *inode = inode_find(request->mount, &folder_kind, KEY_OF(old_key));

    if (inode != NULL)
        inode_rekey(inode, KEY_OF(new_key));
}

static int rename_step(struct task *task, struct error *err)
{
    const uint64_t folder = request_id(task->request);
    struct file_state file;
    int code = check_movable(task, err);

    if (code == 0)
        code = view_lookup(task_view(task), folder, task->name, &file, &task->need, err);
    if (code == 0)
        code = file_rename(task->log, folder, task->name, place_id(task->target), task->new_name,
                           &task->need, err);
    if (code != 0)
        return code;
    move_inode(task, file.id);
    reply_done(task->request);
    return 0;
}

static void folder_rename(struct request *request, const char *name, struct place target,
                          const char *new_name, UNUSED bool may_replace)
{
    const struct scope *target_scope = target.inode->key;

    /* With EXDEV mv would leave a copy, which stays for good, and then fail to remove the name. */
    if (target.inode->kind != &folder_kind || target_scope->identity != scope_of(request)->identity)
        reply_errno(request, name[0] == '.' ? EXDEV : EPERM);
    else
        task_run(&(struct task){.step = rename_step,
                                .request = request,
                                .name = name,
                                .target = target,
                                .new_name = new_name});
}

void folder_fsync(struct request *request)
{
    const struct scope *scope = scope_of(request);

    if (scope->top != 0 && log_is_writer(scope->view.log))
        log_commit(scope->view.log, reply_on_completion(request));
    else
        reply_done(request);
}

const struct inode_kind folder_kind = {
    .getattr = file_getattr,
    .setattr = file_setattr,
    .lookup = folder_lookup,
    .list = folder_list,
    .mkdir = folder_mkdir,
    .create = folder_create,
    .unlink = folder_unlink,
    .rmdir = folder_unlink,
    .rename = folder_rename,
    .fsync = folder_fsync,
};
