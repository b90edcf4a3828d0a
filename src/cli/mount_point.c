#include "src/cli/mount_point.h"

#include "src/cli/output.h"
#include "src/config/mount_table.h"

#include <dirent.h>
#include <fcntl.h>
#include <libgen.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#define FUSE_DEVICE "/dev/fuse"
#define FUSE_SETTINGS "/etc/fuse.conf"

/* For a path whose last part does not exist yet. */
static int resolve_new(struct path path, struct path *out, struct error *err)
{
    struct path name = path;
    struct path parent;
    const char *above = dirname(path.text);

    if (realpath(above, parent.text) == NULL)
        return error_set(err, errno, "cannot use %s: %s; make that folder first", shown(above).text,
                         strerror(errno));
    const int size =
        snprintf(out->text, sizeof out->text, "%s/%s",
                 strcmp(parent.text, "/") == 0 ? "" : parent.text, basename(name.text));
    if ((size_t)size >= sizeof out->text)
        return error_set(err, ERROR_USAGE, "the mount point's path is too long");
    return 0;
}

int mount_point_resolve(const char *path, struct path *out, struct error *err)
{
    struct path trimmed;
    size_t size = strlen(path);

    if (size == 0 || size >= sizeof trimmed.text)
        return error_set(err, ERROR_USAGE, "the mount point's path is empty or too long");
    /* A last slash would make realpath look inside, which a dead mount does not allow. */
    while (size > 1 && path[size - 1] == '/')
        size--;
    snprintf(trimmed.text, sizeof trimmed.text, "%.*s", (int)size, path);
    if (realpath(trimmed.text, out->text) != NULL)
        return 0;
    if (errno == ENOENT)
        return resolve_new(trimmed, out, err);
    return error_set(err, errno, "cannot use %s: %s", shown(path).text, strerror(errno));
}

bool mount_point_dead(const char *mount_point)
{
    struct statfs status;

    /* Unlike stat, this is never answered from the kernel's cache. */
    return statfs(mount_point, &status) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

void mount_point_each_dead(const char *store, void (*visit)(void *context, const char *mount_point),
                           void *context)
{
    FILE *table = setmntent("/proc/self/mounts", "re");

    if (table == NULL)
        return;
    for (const struct mntent *entry; (entry = getmntent(table)) != NULL;) {
        if (strcmp(entry->mnt_type, MOUNT_TYPE) == 0 && strcmp(entry->mnt_fsname, store) == 0 &&
            mount_point_dead(entry->mnt_dir))
            visit(context, entry->mnt_dir);
    }
    endmntent(table);
}

static int check_device(struct error *err)
{
    const int fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);

    if (fd >= 0) {
        close(fd);
        return 0;
    }
    if (errno == ENOENT || errno == ENODEV || errno == ENXIO)
        return error_set(err, ENODEV,
                         "there is no " FUSE_DEVICE "; run 'modprobe fuse' as root, or give a "
                         "container '--device " FUSE_DEVICE " --cap-add SYS_ADMIN'");
    return error_set(err, errno,
                     "cannot open " FUSE_DEVICE ": %s; run 'chmod 666 " FUSE_DEVICE
                     "' as root, or give a container '--device " FUSE_DEVICE "'",
                     strerror(errno));
}

/* A file that only root can read is left for fusermount3 to judge. */
static bool others_forbidden(void)
{
    FILE *settings = fopen(FUSE_SETTINGS, "re");
    char line[256];
    bool allowed = false;

    if (settings == NULL)
        return errno == ENOENT;
    while (fgets(line, sizeof line, settings) != NULL) {
        const struct slice setting = text_trim(slice_of(line, strcspn(line, "#")));
        allowed |= slice_equal(setting, slice_text("user_allow_other"));
    }
    fclose(settings);
    return !allowed;
}

int mount_point_check_system(const struct mount_request *request, struct error *err)
{
    if (check_device(err) != 0)
        return err->code;
    if (request->allow_other && geteuid() != 0 && others_forbidden())
        return error_set(err, EPERM,
                         "allow_other needs the line 'user_allow_other' in " FUSE_SETTINGS
                         "; have root add it, or mount without allow_other");
    return 0;
}

static bool holds_files(DIR *folder)
{
    for (const struct dirent *entry; (entry = readdir(folder)) != NULL;) {
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            return true;
    }
    return false;
}

int mount_point_prepare(const char *mount_point, struct error *err)
{
    if (mount_point_dead(mount_point))
        return error_set(err, ENOTCONN,
                         "another program left a dead mount at %s; clear it with 'fusermount3 -u'",
                         shown(mount_point).text);
    if (mkdir(mount_point, 0777) != 0 && errno != EEXIST)
        return error_set(err, errno, "cannot make %s: %s; mount on a folder of your own",
                         shown(mount_point).text, strerror(errno));
    DIR *folder = opendir(mount_point);
    if (folder == NULL || (geteuid() != 0 && access(mount_point, W_OK) != 0)) {
        error_set(err, errno, "cannot mount on %s: %s; mount on a folder of your own",
                  shown(mount_point).text, strerror(errno));
        if (folder != NULL)
            closedir(folder);
        return err->code;
    }
    if (holds_files(folder))
        output_remark("%s is not empty; its files are hidden until it is unmounted",
                      shown(mount_point).text);
    closedir(folder);
    return 0;
}
