#include "src/cli/mount_options.h"

#include "src/cli/command.h"

#include <string.h>

/* In these lists a "*" at the end stands for any rest. */
static const char *const kernel_options[] = {
    "ro",
    "rw",
    "exec",
    "noexec",
    "noatime",
    "sync",
    "async",
    "dirsync",
    "context=*",
    "fscontext=*",
    "defcontext=*",
    "rootcontext=*",
    "default_permissions",
    NULL,
};

/* Meant for mount(8) or systemd, or without effect: a mount is always nosuid and nodev. */
static const char *const ignored_options[] = {
    "",           "defaults",  "auto",       "noauto", "user",    "user=*",    "users",
    "nouser",     "owner",     "group",      "nofail", "_netdev", "comment=*", "x-*",
    "X-*",        "suid",      "nosuid",     "dev",    "nodev",   "atime",     "relatime",
    "nodiratime", "user_id=*", "group_id=*", NULL,
};

static bool listed(const char *const *list, struct slice option)
{
    for (; *list != NULL; list++) {
        const struct slice stem = slice_of(*list, strcspn(*list, "*"));
        if ((*list)[stem.size] == '*' ? slice_starts_with(option, stem) : slice_equal(option, stem))
            return true;
    }
    return false;
}

int mount_options_set_log(struct mount_request *request, struct slice name, struct error *err)
{
    if (name_check(name, err) != 0) {
        error_wrap(err, "the log to mount");
        return as_usage(err);
    }
    memcpy(request->handover.log, name.data, name.size);
    request->handover.log[name.size] = '\0';
    return 0;
}

static int refuse_unknown(struct slice option, struct error *err)
{
    struct buffer text = {0};

    text_escape(option, &text);
    error_set(err, ERROR_USAGE,
              "'%.80s' is not a mount option of replfs; there are ro, allow_other, log=NAME, "
              "noexec, noatime and sync",
              buffer_text(&text));
    buffer_free(&text);
    return ERROR_USAGE;
}

static int apply_one(struct mount_request *request, struct slice option, bool sloppy,
                     struct error *err)
{
    const struct slice log_key = slice_text("log=");

    if (slice_starts_with(option, log_key))
        return mount_options_set_log(
            request, slice_part(option, log_key.size, option.size - log_key.size), err);
    if (slice_equal(option, slice_text("allow_other"))) {
        /* Without the second, other users could do all that the owner can, whatever the modes. */
        buffer_print(&request->flags, ",allow_other,default_permissions");
        request->allow_other = true;
    } else if (listed(kernel_options, option) && memchr(option.data, '\\', option.size) == NULL) {
        /* With a backslash, libfuse would join this option to the next or split it in two. */
        buffer_put_u8(&request->flags, ',');
        buffer_put_slice(&request->flags, option);
    } else if (!sloppy && !listed(ignored_options, option)) {
        return refuse_unknown(option, err);
    }
    return 0;
}

int mount_options_apply(struct mount_request *request, const char *options, bool sloppy,
                        struct error *err)
{
    while (*options != '\0') {
        const size_t size = strcspn(options, ",");
        if (apply_one(request, text_trim(slice_of(options, size)), sloppy, err) != 0)
            return err->code;
        options += size + (options[size] == ',');
    }
    return 0;
}
