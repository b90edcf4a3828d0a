#include "src/cli/mount.h"

#include "src/cli/launch.h"
#include "src/cli/mount_point.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"
#include "src/config/mount_table.h"

#include <fuse_lowlevel.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* libfuse releases a session's mount point only by unmounting, so sessions stay here until exit. */
static struct fuse_session **sessions;
static size_t session_count;

/* Sets `fd` to the new mount's descriptor. libfuse prints why it fails on standard error. */
static int mount_in_kernel(const char *store, const struct mount_request *request, int *fd,
                           struct error *err)
{
    static const struct fuse_lowlevel_ops no_operations;
    const char *mount_point = request->handover.mount_point.text;
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    struct buffer text = {0};
    char *source = NULL;

    buffer_print(&text, "fsname=%s", store);
    fuse_opt_add_opt_escaped(&source, buffer_text(&text));
    text.size = 0;
    buffer_print(&text, "-osubtype=replfs,%s", (const char *)must_exist(source));
    buffer_put_slice(&text, buffer_slice(&request->flags));
    fuse_opt_add_arg(&arguments, "replfs");
    fuse_opt_add_arg(&arguments, buffer_text(&text));
    struct fuse_session *session =
        fuse_session_new(&arguments, &no_operations, sizeof no_operations, NULL);
    fuse_opt_free_args(&arguments);
    buffer_free(&text);
    free(source);

    sessions = grow(sessions, session_count, sizeof(struct fuse_session *));
    sessions[session_count++] = session;
    if (session == NULL || fuse_session_mount(session, mount_point) != 0)
        return error_set(err, EPERM,
                         "cannot mount on %s; without root it takes the set-uid fusermount3 of the "
                         "package fuse3, and in a container '--cap-add SYS_ADMIN'",
                         shown(mount_point).text);
    *fd = fuse_session_fd(session);
    return 0;
}

static int mount_and_hand_over(const char *store, const struct mount_request *request,
                               struct error *err)
{
    const char *mount_point = request->handover.mount_point.text;
    struct stat status;
    struct error ignored;
    int fd = -1;

    if (mount_in_kernel(store, request, &fd, err) != 0)
        return err->code;
    int code = handover_send(store, &request->handover, fd, err);
    /* While this copy is open, the kernel would wait for ever on a daemon that died. */
    close(fd);
    if (code == 0 && stat(mount_point, &status) != 0)
        code = error_set(err, errno, "the mount at %s does not answer: %s", shown(mount_point).text,
                         strerror(errno));
    if (code != 0)
        mount_table_detach(mount_point, true, &ignored);
    return code;
}

static bool daemon_serves(struct command *command, const struct handover *handover)
{
    json_t *report = NULL;
    json_t *path = json_name(handover->mount_point.text);
    struct error ignored;
    bool serves = false;

    launch_inquire(command, &report, &ignored);
    const json_t *mounts = json_object_get(report, "mounts");
    for (size_t i = 0; i < json_array_size(mounts); i++) {
        const json_t *mount = json_array_get(mounts, i);
        serves |= json_equal(json_object_get(mount, "path"), path) &&
                  strcmp(field_text(mount, "log"), shown(handover->log).text) == 0;
    }
    json_decref(path);
    json_decref(report);
    return serves;
}

static int accept_existing(struct command *command, const struct mount_request *request,
                           const struct path *mounted_store, struct error *err)
{
    const char *mount_point = request->handover.mount_point.text;

    if (strcmp(mounted_store->text, command->store.text) != 0 ||
        !daemon_serves(command, &request->handover))
        return error_set(err, EBUSY,
                         "%s already has another mount, of the store %s; run 'replfs unmount' on "
                         "it first, or mount elsewhere",
                         shown(mount_point).text, shown(mounted_store->text).text);
    output_remark("%s is already mounted%s", shown(mount_point).text,
                  request->flags.size > 0 ? "; to change its options, unmount it first" : "");
    return 0;
}

int mount_make(struct command *command, const struct mount_request *request, struct error *err)
{
    const char *mount_point = request->handover.mount_point.text;
    struct path mounted_store;

    if (store_check_mount_point(command->store.text, mount_point, err) != 0)
        return err->code;
    while (mount_table_find(mount_point, &mounted_store)) {
        if (!mount_point_dead(mount_point))
            return accept_existing(command, request, &mounted_store, err);
        if (mount_table_detach(mount_point, true, err) != 0)
            return err->code;
    }
    if (mount_point_check_system(request, err) != 0 || mount_point_prepare(mount_point, err) != 0 ||
        launch_ensure(command, err) != 0)
        return err->code;
    return mount_and_hand_over(command->store.text, request, err);
}

static int request_parse(const struct command *command, const char *path,
                         struct mount_request *request, struct error *err)
{
    const char *log = command_option(command, "log");
    const bool sloppy = command_option(command, "sloppy") != NULL;

    for (size_t i = 0; i < command->option_count; i++) {
        if (strcmp(command->options[i].name, "options") == 0 &&
            mount_options_apply(request, command->options[i].value, sloppy, err) != 0)
            return err->code;
    }
    if (log != NULL && mount_options_set_log(request, slice_text(log), err) != 0)
        return err->code;
    return mount_point_resolve(path, &request->handover.mount_point, err);
}

static void report_mount(const struct command *command, const struct handover *handover)
{
    json_t *report = json_pack("{s:o, s:o}", "path", json_name(handover->mount_point.text), "store",
                               json_name(command->store.text));

    output_report(command, report, NULL);
    json_decref(report);
}

static int run_mount(struct command *command, struct error *err)
{
    struct mount_request request = {0};
    int code = request_parse(command, command->operands[command->operand_count - 1], &request, err);

    if (code == 0 && command_option(command, "fake") == NULL)
        code = mount_make(command, &request, err);
    if (code == 0)
        report_mount(command, &request.handover);
    buffer_free(&request.flags);
    return code;
}

static int run_helper(struct command *command, struct error *err)
{
    if (store_locate(command->operands[0], &command->store, err) != 0)
        return err->code;
    return run_mount(command, err);
}

/* mount.fuse3, which serves the type fuse.replfs, runs 'replfs STORE DIR -o OPTIONS'. */
static int run(struct command *command, struct error *err)
{
    if (command->operand_count == 1)
        return run_mount(command, err);
    if (command_option(command, "options") == NULL || command->store_flag != NULL)
        return error_set(err, ERROR_USAGE, "'mount' takes one DIR; give the store with --store");
    return run_helper(command, err);
}

static const struct verb_option options[] = {
    {"log", "NAME", "show this one log at DIR", 0},
    {"options", "OPTS", "mount options, with commas between them", 'o'},
    {0},
};

const struct verb verb_mount = {
    .name = "mount",
    .operands = "DIR",
    .summary = "Mount all logs, or one",
    .details = "Makes DIR and the store if need be, starts the daemon if none runs, clears a dead\n"
               "mount of replfs, and returns once the mount answers. It needs no root.\n"
               "'replfs DIR' does the same.\n\n"
               "Mount options:\n"
               "  ro           read only\n"
               "  allow_other  let other users in, as far as the files' modes allow\n"
               "  log=NAME     the same as --log\n"
               "  noexec, noatime, sync and the usual options of fstab\n",
    .options = options,
    .operands_min = 1,
    .operands_max = 2,
    .run = run,
};

static const struct verb_option helper_options[] = {
    {"options", "OPTS", "mount options, with commas between them", 'o'},
    {"fake", NULL, "check the options, and mount nothing", 'f'},
    {"sloppy", NULL, "pass over unknown mount options", 's'},
    {"no-mtab", NULL, "has no effect", 'n'},
    {"verbose", NULL, "has no effect", 'v'},
    {"types", "TYPE", "has no effect", 't'},
    {0},
};

const struct verb verb_mount_helper = {
    .name = "mount",
    .operands = "STORE DIR",
    .summary = "Mount a store for mount(8) and fstab, as mount.replfs",
    .options = helper_options,
    .operands_min = 2,
    .operands_max = 2,
    .run = run_helper,
};
