#include "src/cli/restart.h"

#include "src/cli/launch.h"
#include "src/cli/mount.h"
#include "src/cli/output.h"

#include <mntent.h>
#include <stdio.h>
#include <string.h>

/* Peers keep what is this node's for so long, rather than take it over. */
#define RESTART_BACK_IN "30s"

static void copy_unescaped(const char *escaped, char *out, size_t size)
{
    char *raw = text_unescaped(slice_text(escaped));

    snprintf(out, size, "%s", raw != NULL ? raw : "");
    free(raw);
}

/* Fills `request` from one of the daemon's mounts. False if this namespace does not have it. */
static bool recall_mount(const char *store, const json_t *mount, struct mount_request *request)
{
    struct handover *handover = &request->handover;
    FILE *table = setmntent("/proc/self/mounts", "re");
    struct error ignored;
    bool found = false;

    if (table == NULL)
        return false;
    copy_unescaped(field_text(mount, "path"), handover->mount_point.text, PATH_MAX);
    copy_unescaped(field_text(mount, "log"), handover->log, sizeof handover->log);
    for (const struct mntent *entry; !found && (entry = getmntent(table)) != NULL;) {
        found = strcmp(entry->mnt_dir, handover->mount_point.text) == 0 &&
                strcmp(entry->mnt_fsname, store) == 0;
        if (found)
            mount_options_apply(request, entry->mnt_opts, true, &ignored);
    }
    endmntent(table);
    return found;
}

static int start_as_before(struct command *command, const json_t *running, struct error *err)
{
    json_t *values = json_object_get(running, "settings");
    struct given_option *settings = allocate(json_object_size(values) * sizeof *settings);
    struct path *texts = allocate(json_object_size(values) * sizeof *texts);
    size_t count = 0;

    for (void *at = json_object_iter(values); at != NULL; at = json_object_iter_next(values, at)) {
        const char *name = json_object_iter_key(at);
        copy_unescaped(field_text(values, name), texts[count].text, sizeof texts[count].text);
        settings[count] = (struct given_option){name, texts[count].text};
        count++;
    }
    const int code = launch_start(command, settings, count, false, err);
    free(texts);
    free(settings);
    return code;
}

static int remount(struct command *command, const struct mount_request *request)
{
    struct error err;

    if (mount_make(command, request, &err) == 0)
        return 0;
    output_remark("%s", err.text);
    return ERROR_REPORTED;
}

static int replace(struct command *command, const json_t *running,
                   const struct given_option *settings, size_t count,
                   const struct mount_request *mounts, size_t mount_count, struct error *err)
{
    struct error second;

    /* Root could stop another user's daemon, and not start it again. */
    if (store_check_owner(command->store.text, err) != 0 ||
        launch_stop(command, RESTART_BACK_IN, err) != 0)
        return err->code;
    int code = launch_start(command, settings, count, true, err);
    if (code != 0 && start_as_before(command, running, &second) != 0) {
        output_remark("the daemon does not start with its old settings either: %s", second.text);
        return code;
    }
    output_remark("restarted the daemon with its %s settings", code == 0 ? "new" : "old");
    for (size_t i = 0; i < mount_count; i++) {
        if (remount(command, &mounts[i]) != 0 && code == 0)
            code = ERROR_REPORTED;
    }
    if (mount_count > 0)
        output_remark("its mounts are new: programs must reopen their files, and a shell that is "
                      "inside one needs 'cd \"$PWD\"'");
    return code;
}

int restart_daemon(struct command *command, const json_t *running,
                   const struct given_option *settings, size_t count, struct error *err)
{
    const json_t *served = json_object_get(running, "mounts");
    const size_t mount_count = json_array_size(served);
    struct mount_request *mounts = allocate((mount_count + 1) * sizeof *mounts);
    int code = 0;

    for (size_t i = 0; i < mount_count && code == 0; i++) {
        if (!recall_mount(command->store.text, json_array_get(served, i), &mounts[i]))
            code = error_set(err, EBUSY,
                             "the change needs a restart, and the mount %s could not be made again "
                             "from here; run 'replfs stop' first",
                             field_text(json_array_get(served, i), "path"));
    }
    if (code == 0)
        code = replace(command, running, settings, count, mounts, mount_count, err);
    for (size_t i = 0; i < mount_count; i++)
        buffer_free(&mounts[i].flags);
    free(mounts);
    return code;
}
