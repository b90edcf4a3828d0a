/* A directory of a mount: appending to a file for each writer, or making a file for each record. */
#include "tests/bench/records/records.h"

#include "src/util/memory.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

struct writer {
    const char *directory;
    int number;
    int descriptor;
    size_t files;
};

struct subscription {
    int descriptor;
    size_t start;
    size_t end;
    char bytes[MIB];
};

static int must(long result, const char *what)
{
    if (result < 0)
        die("%s: %s", what, strerror(errno));
    return (int)result;
}

static void write_line(int descriptor, struct line line)
{
    if ((size_t)must(write(descriptor, line.data, line.size), "write") != line.size)
        die("a short write");
}

static void *open_directory(const char *directory, int number)
{
    struct writer *writer = allocate(sizeof *writer);

    *writer = (struct writer){directory, number, -1, 0};
    return writer;
}

static void *open_appender(const char *directory, int number)
{
    struct writer *writer = open_directory(directory, number);
    char path[PATH_MAX];

    snprintf(path, sizeof path, "%s/writer%d", directory, number);
    writer->descriptor = must(open(path, O_WRONLY | O_CREAT | O_APPEND, 0644), path);
    return writer;
}

static void append(void *connection, struct line line)
{
    write_line(((struct writer *)connection)->descriptor, line);
}

static void append_and_sync(void *connection, struct line line)
{
    append(connection, line);
    must(fsync(((struct writer *)connection)->descriptor), "fsync");
}

static void make_file(void *connection, struct line line)
{
    struct writer *writer = connection;
    char path[PATH_MAX];

    snprintf(path, sizeof path, "%s/%02d-%08zu", writer->directory, writer->number,
             writer->files++);
    const int descriptor = must(open(path, O_WRONLY | O_CREAT | O_EXCL, 0644), path);
    write_line(descriptor, line);
    must(close(descriptor), "close");
}

static void close_writer(void *connection)
{
    struct writer *writer = connection;

    if (writer->descriptor >= 0)
        must(close(writer->descriptor), "close");
    free(writer);
}

static void *subscribe(const char *path)
{
    struct subscription *subscription = allocate(sizeof *subscription);

    subscription->descriptor = must(open(path, O_RDONLY), path);
    return subscription;
}

static void receive(void *context, struct line expected)
{
    struct subscription *from = context;

    while (expected.size > 0) {
        if (from->start == from->end) {
            from->start = 0;
            from->end = must(read(from->descriptor, from->bytes, sizeof from->bytes), "read");
        }
        const size_t size = MIN(expected.size, from->end - from->start);
        if (size == 0 || memcmp(from->bytes + from->start, expected.data, size) != 0)
            die("the mount gave other bytes than were written");
        from->start += size;
        expected = (struct line){expected.data + size, expected.size - size};
    }
}

const struct target append_target = {
    .name = "append",
    .open = open_appender,
    .send = append,
    .send_acknowledged = append_and_sync,
    .close = close_writer,
    .subscribe = subscribe,
    .receive = receive,
};

const struct target files_target = {
    .name = "files",
    .open = open_directory,
    .send_acknowledged = make_file,
    .close = close_writer,
};
