#include "src/cli/bundle_input.h"

#include "src/cli/output.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#define PIECE_SIZE MIB

static int pour(int fd, const char *doing, struct sink sink, uint64_t *size, struct error *err)
{
    uint8_t *piece = allocate(PIECE_SIZE);
    ssize_t got = 0;
    int code = 0;

    while (code == 0 && (got = TEMP_FAILURE_RETRY(read(fd, piece, PIECE_SIZE))) > 0) {
        *size += (uint64_t)got;
        progress_show("%s: %s", doing, rounded_size(*size).text);
        code = sink.write(sink.context, slice_of(piece, (size_t)got), err);
    }
    if (got < 0)
        code = error_set(err, errno, "cannot read the bundle: %s", strerror(errno));
    free(piece);
    return code;
}

int bundle_input_read(const char *path, const char *doing, struct sink sink, uint64_t *size,
                      struct error *err)
{
    *size = 0;
    if (path == NULL || strcmp(path, "-") == 0) {
        if (isatty(STDIN_FILENO))
            return error_set(err, ERROR_USAGE, "name the bundle's file, or pipe it in");
        return pour(STDIN_FILENO, doing, sink, size, err);
    }
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return error_set(err, errno, "cannot open %s: %s", shown(path).text, strerror(errno));
    const int code = pour(fd, doing, sink, size, err);
    close(fd);
    return code;
}
