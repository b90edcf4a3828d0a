#include "src/config/mount_table.h"

#include "src/config/file.h"
#include "src/util/text.h"

#include <fcntl.h>
#include <mntent.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

bool mount_table_find(const char *mount_point, struct path *store)
{
    FILE *table = setmntent("/proc/self/mounts", "re");
    char line[4 * PATH_MAX];
    struct mntent entry;
    bool found = false;

    if (table == NULL)
        return false;
    while (getmntent_r(table, &entry, line, sizeof line) != NULL) {
        if (strcmp(entry.mnt_dir, mount_point) != 0)
            continue;
        found = strcmp(entry.mnt_type, MOUNT_TYPE) == 0;
        if (found && store != NULL)
            snprintf(store->text, sizeof store->text, "%s", entry.mnt_fsname);
    }
    endmntent(table);
    return found;
}

static int refuse_busy(const char *mount_point, struct error *err)
{
    return error_set(err, EBUSY, "%s is in use; close what is open there and leave the folder",
                     shown(mount_point).text);
}

/* Runs the helper with its standard error on `complaints_fd`. Returns 0 or an errno value. */
static int spawn_fusermount(const char *mount_point, bool lazy, int complaints_fd, pid_t *pid)
{
    char program[] = "fusermount3";
    char flags[] = "-uz";
    char end_of_flags[] = "--";
    struct path path;
    char *const arguments[] = {program, flags, end_of_flags, path.text, NULL};
    posix_spawn_file_actions_t actions;

    flags[2] = lazy ? 'z' : '\0';
    snprintf(path.text, sizeof path.text, "%s", mount_point);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, complaints_fd, STDERR_FILENO);
    const int code = posix_spawnp(pid, program, &actions, NULL, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    return code;
}

static int detach_with_fusermount(const char *mount_point, bool lazy, struct error *err)
{
    char complaint[256] = "";
    int ends[2];
    int status = 0;
    pid_t pid = 0;

    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
        return file_error(err, "unmount", mount_point);
    int code = spawn_fusermount(mount_point, lazy, ends[1], &pid);
    if (code != 0) {
        error_set(err, code, "cannot run fusermount3: %s; install fuse3", strerror(code));
    } else if (TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) == pid && status != 0) {
        if (read(ends[0], complaint, sizeof complaint - 1) > 0)
            complaint[strcspn(complaint, "\n")] = '\0';
        code = strstr(complaint, strerror(EBUSY)) != NULL
                   ? refuse_busy(mount_point, err)
                   : error_set(err, EPERM, "cannot unmount %s: %s", shown(mount_point).text,
                               shown(complaint).text);
    }
    close(ends[0]);
    close(ends[1]);
    return code;
}

int mount_table_detach(const char *mount_point, bool lazy, struct error *err)
{
    if (umount2(mount_point, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) == 0)
        return 0;
    if (errno == EPERM)
        return detach_with_fusermount(mount_point, lazy, err);
    return errno == EBUSY ? refuse_busy(mount_point, err) : file_error(err, "unmount", mount_point);
}
