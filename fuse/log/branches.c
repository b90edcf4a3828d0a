/* branches/ and branches/.closed/. */
#include "fuse/log/task.h"

#include "src/log/branch.h"

#include <string.h>

static const char closed_name[] = ".closed";
static const struct inode_kind closed_kind;

static bool shows_closed(const struct request *request)
{
    return request->inode->kind == &closed_kind;
}

static int lookup_step(struct task *task, struct error *err)
{
    struct request *request = task->request;
    struct branch branch;
    struct item_key key;

    if (!shows_closed(request) && strcmp(task->name, closed_name) == 0) {
        reply_fixed_directory(request, &closed_kind, MODE_VIEW_DIRECTORY);
        return 0;
    }

    const int code = log_find_branch(task->log, task->name, &branch, &task->need, err);
    if (code != 0)
        return code;
    if (branch.closed != shows_closed(request))
        return error_set(err, ENOENT, "the branch is in the other directory");

    const struct scope scope = {
        .view = strcmp(task->name, "main") == 0 ? view_main(task->log) : branch.view,
        .identity = identity_within(request->inode->identity, slice_text(task->name))};
    const struct entry entry = scope_entry(&scope, &key);
    reply_entry(request, &entry);
    return 0;
}

static void directory_lookup(struct request *request, const char *name)
{
    task_run(&(struct task){.step = lookup_step, .request = request, .name = name});
}

static int list_step(struct task *task, struct error *err)
{
    const bool closed = shows_closed(task->request);
    struct branch *branches = NULL;
    size_t count = 0;

    if (!listing_has_names(task->listing)) {
        const int code = log_branches(task->log, &branches, &count, &task->need, err);

        if (code != 0)
            return code;
    }
    for (size_t i = 0; i < count; i++) {
        if (branches[i].closed == closed)
            listing_keep_name(task->listing, branches[i].name.text);
        else if (!closed)
            listing_keep_name(task->listing, closed_name);
    }
    free(branches);
    reply_kept_directories(task->request, task->listing);
    return 0;
}

static void directory_list(struct request *request, struct listing *listing)
{
    task_run(&(struct task){.step = list_step, .request = request, .listing = listing});
}

static const struct inode_kind closed_kind = {
    .getattr = view_directory_getattr,
    .lookup = directory_lookup,
    .list = directory_list,
};

static const struct inode_kind branches_kind = {
    .getattr = view_directory_getattr,
    .lookup = directory_lookup,
    .list = directory_list,
};

void branches_lookup(struct request *request, UNUSED const char *name)
{
    reply_fixed_directory(request, &branches_kind, MODE_VIEW_DIRECTORY);
}
