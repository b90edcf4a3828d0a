#include "src/store/files.h"

#include "src/util/memory.h"

#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    RUINS_MAX = 100
};

struct file_name file_name(const char *path, const char *suffix)
{
    struct file_name name;

    /* Cut short, it could be the name of another file. */
    if (snprintf(name.text, sizeof name.text, "%s%s", path, suffix) >= (int)sizeof name.text)
        name.text[0] = '\0';
    return name;
}

bool file_exists(const char *path, const char *suffix)
{
    return access(file_name(path, suffix).text, F_OK) == 0;
}

static int fail(struct error *err, const char *action, const char *path)
{
    const int code = errno;

    return error_set(err, code, "cannot %s %s: %s", action, path, strerror(code));
}

int file_touch(const char *path, const char *suffix, struct error *err)
{
    const struct file_name name = file_name(path, suffix);
    /* Exclusive, since closing a file that exists would drop this process's locks on it. */
    const int fd = open(name.text, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

    if (fd < 0)
        return errno == EEXIST ? 0 : fail(err, "create", name.text);
    close(fd);
    return 0;
}

int file_sync_directory(const char *path, struct error *err)
{
    struct file_name copy = file_name(path, "");
    const char *directory = dirname(copy.text);
    const int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (fd < 0)
        return fail(err, "open", directory);
    const int code = fsync(fd) == 0 ? 0 : fail(err, "fsync", directory);
    close(fd);
    return code;
}

void files_remove(const char *path)
{
    unlink(file_name(path, MARK_SUFFIX).text);
    unlink(file_name(path, WAL_SUFFIX).text);
    unlink(path);
}

static struct file_name ruin_name(const char *path, unsigned number)
{
    char suffix[SUFFIX_SIZE_MAX];

    snprintf(suffix, sizeof suffix, ".ruined-%u", number);
    return file_name(path, suffix);
}

static int move_part(const char *path, const char *ruin, const char *suffix, struct error *err)
{
    const struct file_name from = file_name(path, suffix);

    if (rename(from.text, file_name(ruin, suffix).text) != 0 && errno != ENOENT)
        return fail(err, "set aside", from.text);
    return 0;
}

/* The database itself goes last: a pending ruin without one is a move to be completed. */
static int move_parts(const char *path, const char *ruin, struct error *err)
{
    int code = file_sync_directory(path, err);

    if (code == 0)
        code = move_part(path, ruin, WAL_SUFFIX, err);
    if (code == 0)
        code = move_part(path, ruin, MARK_SUFFIX, err);
    if (code == 0)
        code = move_part(path, ruin, "", err);
    if (code == 0)
        code = file_touch(ruin, "", err);
    return code == 0 ? file_sync_directory(path, err) : code;
}

int ruin_set_aside(const char *path, struct file_name *ruin, struct error *err)
{
    struct file_name directory = file_name(path, "");

    /* The damage may be that somebody removed the whole directory. */
    mkdir(dirname(directory.text), 0700);
    for (unsigned number = 1; number <= RUINS_MAX; number++) {
        *ruin = ruin_name(path, number);
        if (file_exists(ruin->text, ""))
            continue;
        int code = file_touch(ruin->text, PENDING_SUFFIX, err);
        if (code == 0)
            code = move_parts(path, ruin->text, err);
        return code;
    }
    return error_set(err, EUCLEAN, "%d ruined databases lie beside %s; move them away", RUINS_MAX,
                     path);
}

int ruin_resume(const char *path, struct error *err)
{
    struct file_name ruin;

    for (unsigned number = 1; number <= RUINS_MAX; number++) {
        ruin = ruin_name(path, number);
        if (file_exists(ruin.text, PENDING_SUFFIX) && !file_exists(ruin.text, ""))
            return move_parts(path, ruin.text, err);
    }
    return 0;
}

bool ruin_find(const char *path, bool any, struct file_name *ruin)
{
    for (unsigned number = 1; number <= RUINS_MAX; number++) {
        *ruin = ruin_name(path, number);
        if (file_exists(ruin->text, any ? "" : PENDING_SUFFIX))
            return true;
    }
    return false;
}

void ruin_settle(const char *ruin)
{
    unlink(file_name(ruin, PENDING_SUFFIX).text);
    file_sync_directory(ruin, NULL);
}
