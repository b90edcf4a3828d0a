#include "src/config/file.h"

#include "src/util/memory.h"
#include "src/util/text.h"

#include <fcntl.h>
#include <libgen.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

int file_error(struct error *err, const char *action, const char *path)
{
    const int code = errno != 0 ? errno : EIO;

    return error_set(err, code, "cannot %s %s: %s", action, shown(path).text, strerror(code));
}

int file_read(const char *path, size_t size_max, struct buffer *out, struct error *err)
{
    const size_t step = 4 * KIB;
    const size_t start = out->size;
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    int code = 0;

    if (fd < 0)
        return file_error(err, "read", path);
    while (code == 0) {
        const ssize_t got = read(fd, buffer_reserve(out, step), step);
        if (got == 0)
            break;
        if (got > 0)
            out->size += (size_t)got;
        else if (errno != EINTR)
            code = file_error(err, "read", path);
        if (out->size - start > size_max)
            code = error_set(err, EFBIG, "%s is larger than %zu bytes", shown(path).text, size_max);
    }
    close(fd);
    return code;
}

static bool write_all(int fd, struct slice rest)
{
    while (rest.size > 0) {
        const ssize_t written = write(fd, rest.data, rest.size);
        if (written < 0 && errno != EINTR)
            return false;
        if (written > 0)
            rest = slice_part(rest, (size_t)written, rest.size - (size_t)written);
    }
    return true;
}

int file_sync_name(const char *path, struct error *err)
{
    char *copy = duplicate(path, strlen(path));
    const char *folder = dirname(copy);
    const int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    const int code = fd < 0 || fsync(fd) != 0 ? file_error(err, "sync", folder) : 0;

    if (fd >= 0)
        close(fd);
    free(copy);
    return code;
}

int file_write_atomic(const char *path, struct slice contents, mode_t mode, struct error *err)
{
    struct buffer name = {0};
    int code = 0;

    buffer_print(&name, "%s.XXXXXX", path);
    buffer_put_u8(&name, '\0');
    char *temporary = (char *)name.data;
    const int fd = mkostemp(temporary, O_CLOEXEC);
    if (fd < 0 || fchmod(fd, mode) != 0 || !write_all(fd, contents) || fsync(fd) != 0 ||
        rename(temporary, path) != 0)
        code = file_error(err, "write", path);
    if (fd >= 0) {
        close(fd);
        if (code != 0)
            unlink(temporary);
    }
    buffer_free(&name);
    return code != 0 ? code : file_sync_name(path, err);
}
