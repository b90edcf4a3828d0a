#include "src/config/store_path.h"

#include "src/config/file.h"
#include "src/util/memory.h"
#include "src/util/text.h"

#include <fcntl.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    FILE_NAME_ROOM = 128,
    LOCK_POLL_MS = 5,
};

static const char *variable(const char *name)
{
    const char *value = getenv(name);

    return value != NULL && value[0] != '\0' ? value : NULL;
}

static int choose_store(const char *flag, struct buffer *out, struct error *err)
{
    const char *chosen = flag != NULL ? flag : variable("REPLFS_STORE");
    const char *data_home = variable("XDG_DATA_HOME");

    if (chosen != NULL && chosen[0] == '\0')
        return error_set(err, EINVAL, "the store's path is empty; give a folder with --store");
    if (chosen != NULL) {
        buffer_print(out, "%s", chosen);
    } else if (geteuid() == 0) {
        buffer_print(out, "/var/lib/replfs");
    } else if (data_home != NULL && data_home[0] == '/') {
        buffer_print(out, "%s/replfs", data_home);
    } else {
        const char *home = variable("HOME");
        const struct passwd *user = home == NULL ? getpwuid(geteuid()) : NULL;
        if (home == NULL && user == NULL)
            return error_set(err, ENOENT, "there is no home folder; give a store with --store");
        buffer_print(out, "%s/.local/share/replfs", home != NULL ? home : user->pw_dir);
    }
    return 0;
}

/* Adds one name to a resolved path, in which the root is the empty string. */
static bool descend(struct path *path, const char *name)
{
    const size_t size = strlen(path->text);
    struct path resolved;

    if (strcmp(name, ".") == 0 || (strcmp(name, "..") == 0 && size == 0))
        return true;
    if (strcmp(name, "..") == 0) {
        *strrchr(path->text, '/') = '\0';
        return true;
    }
    if (size + 1 + strlen(name) >= sizeof path->text)
        return false;
    stpcpy(stpcpy(path->text + size, "/"), name);
    if (realpath(path->text, resolved.text) != NULL)
        *path = strcmp(resolved.text, "/") == 0 ? (struct path){""} : resolved;
    return true;
}

int store_locate(const char *flag, struct path *store, struct error *err)
{
    struct buffer chosen = {0};
    int code = choose_store(flag, &chosen, err);
    bool fits = true;

    buffer_put_u8(&chosen, '\0');
    store->text[0] = '\0';
    if (code == 0 && chosen.data[0] != '/' && getcwd(store->text, sizeof store->text) == NULL)
        code = file_error(err, "find", "the working directory");
    if (strcmp(store->text, "/") == 0)
        store->text[0] = '\0';
    for (char *rest = (char *)chosen.data; code == 0 && fits && rest != NULL;) {
        const char *name = strsep(&rest, "/");
        fits = name[0] == '\0' || descend(store, name);
    }
    buffer_free(&chosen);
    if (code == 0 && (!fits || strlen(store->text) + FILE_NAME_ROOM >= sizeof store->text))
        return error_set(err, ENAMETOOLONG, "the store's path is too long; choose a shorter one");
    if (code == 0 && store->text[0] == '\0')
        return error_set(err, EINVAL, "/ cannot be a store; give a folder of its own with --store");
    return code;
}

struct path store_file(const char *store, const char *name)
{
    struct path path;

    snprintf(path.text, sizeof path.text, "%s/%s", store, name);
    return path;
}

int store_make(const char *store, struct error *err)
{
    struct path path = store_file(store, "");
    struct stat status;

    for (char *slash = strchr(path.text + 1, '/'); slash != NULL; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        if (mkdir(path.text, slash[1] == '\0' ? S_IRWXU : ACCESSPERMS) == 0)
            (void)file_sync_name(path.text, NULL); /* The parent need not be readable. */
        else if (errno != EEXIST)
            return error_set(err, errno,
                             "cannot make the store %s: %s; choose another with --store",
                             shown(store).text, strerror(errno));
        *slash = '/';
    }
    if (stat(store, &status) != 0)
        return file_error(err, "open the store", store);
    if (!S_ISDIR(status.st_mode))
        return error_set(err, ENOTDIR, "the store %s is not a folder; choose another with --store",
                         shown(store).text);
    return 0;
}

static int refuse_other_user(const char *store, struct error *err)
{
    return error_set(err, EACCES,
                     "the store %s belongs to another user; run as that user, or choose another "
                     "store with --store",
                     shown(store).text);
}

int store_check_owner(const char *store, struct error *err)
{
    struct stat status;
    const bool used = stat(store_file(store, STORE_IDENTITY).text, &status) == 0;

    return (used ? status.st_uid != geteuid() : errno == EACCES) ? refuse_other_user(store, err)
                                                                 : 0;
}

int store_check_mount_point(const char *store, const char *mount_point, struct error *err)
{
    const size_t size = strcmp(mount_point, "/") == 0 ? 0 : strlen(mount_point);

    if (strncmp(store, mount_point, size) == 0 && (store[size] == '/' || store[size] == '\0'))
        return error_set(err, ELOOP,
                         "the store %s would be hidden under its own mount point %s; mount "
                         "elsewhere, or keep the store outside it with --store",
                         shown(store).text, shown(mount_point).text);
    if (strcmp(mount_point, store_file(store, STORE_DATA_FOLDER).text) == 0)
        return error_set(err, ELOOP, "%s is part of the store; mount elsewhere",
                         shown(mount_point).text);
    return 0;
}

/* A lock of the open file, not of the process: it can be tested without taking it. */
static struct flock whole_file(void)
{
    return (struct flock){.l_type = F_WRLCK, .l_whence = SEEK_SET};
}

static pid_t read_pid(int fd)
{
    char text[16] = "";

    return pread(fd, text, sizeof text - 1, 0) > 0 ? (pid_t)strtol(text, NULL, 10) : 0;
}

static int refuse_second_daemon(const char *store, pid_t pid, struct error *err)
{
    return error_set(err, EBUSY,
                     "a daemon (process %d) already runs on the store %s; stop it with "
                     "'replfs stop', or give this one its own store with --store",
                     (int)pid, shown(store).text);
}

/* A daemon that ends removes the file, perhaps between this one's opening and locking it. */
static bool lock_file(const char *path, int *fd)
{
    struct flock lock = whole_file();
    struct stat status;

    for (;;) {
        *fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, S_IRUSR | S_IWUSR);
        if (*fd < 0 || fcntl(*fd, F_OFD_SETLK, &lock) != 0)
            return false;
        if (fstat(*fd, &status) != 0 || status.st_nlink > 0)
            return true;
        close(*fd);
    }
}

void store_unlock(const char *store, int fd)
{
    unlink(store_file(store, STORE_PID).text);
    close(fd);
}

int store_lock(const char *store, int *fd, struct error *err)
{
    const struct path path = store_file(store, STORE_PID);
    char pid[16];
    const int size = snprintf(pid, sizeof pid, "%d\n", (int)getpid());
    int code = 0;

    const bool locked = lock_file(path.text, fd);
    if (*fd < 0)
        return file_error(err, "write", path.text);
    if (!locked)
        code = errno == EAGAIN || errno == EACCES ? refuse_second_daemon(store, read_pid(*fd), err)
                                                  : file_error(err, "lock", path.text);
    /* On a full disk the daemon must still start, to serve reads. */
    else if ((pwrite(*fd, pid, (size_t)size, 0) != size || ftruncate(*fd, size) != 0) &&
             errno != ENOSPC && errno != EDQUOT)
        code = file_error(err, "write", path.text);
    if (code != 0) {
        close(*fd);
        *fd = -1;
    }
    return code;
}

bool store_locked(const char *store, pid_t *pid)
{
    const int fd = open(store_file(store, STORE_PID).text, O_RDONLY | O_CLOEXEC);
    struct flock lock = whole_file();
    const bool locked = fd >= 0 && fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;

    if (pid != NULL)
        *pid = locked ? read_pid(fd) : 0;
    if (fd >= 0)
        close(fd);
    return locked;
}

bool store_wait_unlocked(const char *store, uint64_t timeout_ms)
{
    for (uint64_t waited_ms = 0; store_locked(store, NULL); waited_ms += LOCK_POLL_MS) {
        if (waited_ms >= timeout_ms)
            return false;
        usleep(LOCK_POLL_MS * 1000);
    }
    return true;
}

/* Binds or connects a new socket; returns it, or -1 with errno. A path too long for a socket
 * address is reached through a descriptor of the store. */
static int open_socket(const char *store, const char *name, int type, bool listening)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const struct sockaddr *any = (const struct sockaddr *)&address;
    const int folder = open(store, O_PATH | O_DIRECTORY | O_CLOEXEC);

    if (folder < 0)
        return -1;
    if (snprintf(address.sun_path, sizeof address.sun_path, "%s/%s", store, name) >=
        (int)sizeof address.sun_path)
        snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/%s", folder, name);
    const int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
    bool ready = false;
    if (fd >= 0 && listening) {
        unlinkat(folder, name, 0);
        ready = bind(fd, any, sizeof address) == 0 &&
                fchmodat(folder, name, S_IRUSR | S_IWUSR, 0) == 0 && listen(fd, SOMAXCONN) == 0;
    } else if (fd >= 0) {
        ready = connect(fd, any, sizeof address) == 0;
    }
    const int cause = errno;
    close(folder);
    if (fd >= 0 && !ready)
        close(fd);
    errno = cause;
    return ready ? fd : -1;
}

int store_connect(const char *store, const char *name, int type, int *fd, struct error *err)
{
    *fd = open_socket(store, name, type, false);
    if (*fd >= 0)
        return 0;
    if (errno == ENOENT || errno == ECONNREFUSED)
        return error_set(err, ECONNREFUSED,
                         "no daemon runs on the store %s; start one with 'replfs start'",
                         shown(store).text);
    if (errno == EACCES)
        return refuse_other_user(store, err);
    return file_error(err, "reach the daemon of", store);
}

int store_listen(const char *store, const char *name, int type, int *fd, struct error *err)
{
    *fd = open_socket(store, name, type, true);
    return *fd >= 0 ? 0 : file_error(err, "make a socket in", store);
}
