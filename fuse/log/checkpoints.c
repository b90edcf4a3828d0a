/* checkpoints/, where mkdir makes one. */
#include "fuse/log/task.h"

#include "src/log/branch.h"

#include <string.h>

#define MODE_CHECKPOINTS (S_IFDIR | 0755)

static int lookup_step(struct task *task, struct error *err)
{
    struct checkpoint *checkpoints = NULL;
    size_t count = 0;
    size_t index = 0;
    const int code = log_checkpoints(task->log, &checkpoints, &count, &task->need, err);

    if (code != 0)
        return code;
    while (index < count && strcmp(checkpoints[index].name, task->name) != 0)
        index++;
    if (index < count) {
        const struct scope scope = {
            .view = checkpoints[index].view,
            .identity = identity_within(task->request->inode->identity, slice_text(task->name)),
            .made_ns = checkpoints[index].time_ns};
        struct item_key key;
        const struct entry entry = scope_entry(&scope, &key);

        reply_entry(task->request, &entry);
    }
    free(checkpoints);
    return index < count ? 0 : error_set(err, ENOENT, "no such checkpoint");
}

static void directory_lookup(struct request *request, const char *name)
{
    task_run(&(struct task){.step = lookup_step, .request = request, .name = name});
}

static int list_step(struct task *task, struct error *err)
{
    struct checkpoint *checkpoints = NULL;
    size_t count = 0;

    if (!listing_has_names(task->listing)) {
        const int code = log_checkpoints(task->log, &checkpoints, &count, &task->need, err);

        if (code != 0)
            return code;
    }
    for (size_t i = 0; i < count; i++)
        listing_keep_name(task->listing, checkpoints[i].name);
    free(checkpoints);
    reply_kept_directories(task->request, task->listing);
    return 0;
}

static void directory_list(struct request *request, struct listing *listing)
{
    task_run(&(struct task){.step = list_step, .request = request, .listing = listing});
}

static void directory_mkdir(struct request *request, const char *name, UNUSED uint32_t mode)
{
    struct log *log = scope_of(request)->view.log;

    if (log_exists(log))
        log_checkpoint(log, name, NULL, lookup_on_completion(request, name));
    else
        reply_errno(request, ESTALE);
}

static void directory_getattr(struct request *request)
{
    reply_directory_attributes(request, MODE_CHECKPOINTS);
}

static const struct inode_kind checkpoints_kind = {
    .getattr = directory_getattr,
    .lookup = directory_lookup,
    .list = directory_list,
    .mkdir = directory_mkdir,
};

void checkpoints_lookup(struct request *request, UNUSED const char *name)
{
    reply_fixed_directory(request, &checkpoints_kind, MODE_CHECKPOINTS);
}
