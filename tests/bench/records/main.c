#include "tests/bench/records/records.h"

#include "src/util/memory.h"

#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum {
    WRITERS_MAX = 256,
    PAUSE_US = 2000
};

struct share {
    pthread_t thread;
    const struct target *target;
    void *connection;
    struct lines lines;
    bool acknowledged;
};

void die(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    exit(1);
}

static double now_s(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static struct lines load(const char *path)
{
    const int descriptor = open(path, O_RDONLY);
    struct lines lines = {0};
    struct stat status;

    if (descriptor < 0 || fstat(descriptor, &status) != 0)
        die("cannot read %s", path);
    const char *text =
        mmap(NULL, status.st_size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, descriptor, 0);
    if (text == MAP_FAILED)
        die("cannot map %s", path);
    for (const char *end = text + status.st_size; text < end;) {
        const char *line_end = memchr(text, '\n', end - text);
        const size_t size = line_end != NULL ? line_end + 1 - text : end - text;
        lines.lines = grow(lines.lines, lines.count, sizeof *lines.lines);
        lines.lines[lines.count++] = (struct line){text, size};
        text += size;
    }
    return lines;
}

static void *send_share(void *context)
{
    const struct share *share = context;

    for (size_t i = 0; i < share->lines.count; i++)
        (share->acknowledged ? share->target->send_acknowledged
                             : share->target->send)(share->connection, share->lines.lines[i]);
    share->target->close(share->connection);
    return NULL;
}

static void send_all(const struct target *target, const char *address, struct lines lines,
                     int writers, bool acknowledged)
{
    struct share shares[WRITERS_MAX];

    if (writers < 1 || writers > WRITERS_MAX)
        die("from 1 to %d writers", WRITERS_MAX);
    for (int i = 0; i < writers; i++) {
        const size_t first = lines.count * i / writers;
        shares[i] = (struct share){
            .target = target,
            .connection = target->open(address, i),
            .lines = {lines.lines + first, lines.count * (i + 1) / writers - first},
            .acknowledged = acknowledged,
        };
    }
    const double start = now_s();
    for (int i = 0; i < writers; i++)
        pthread_create(&shares[i].thread, NULL, send_share, &shares[i]);
    for (int i = 0; i < writers; i++)
        pthread_join(shares[i].thread, NULL);
    printf("%f\n", now_s() - start);
}

/* Prints each record's time from sender to receiver. The pause lets both systems go idle between.
 */
static void relay(const struct target *target, const char *from, const char *to, struct lines lines)
{
    void *subscription = target->subscribe(to);
    void *connection = target->open(from, 0);

    for (size_t i = 0; i < lines.count; i++) {
        usleep(PAUSE_US);
        const double start = now_s();
        target->send(connection, lines.lines[i]);
        target->receive(subscription, lines.lines[i]);
        printf("%f\n", now_s() - start);
    }
    target->close(connection);
}

static void replay(const struct target *target, const char *address, struct lines lines)
{
    const double start = now_s();
    void *subscription = target->subscribe(address);

    for (size_t i = 0; i < lines.count; i++)
        target->receive(subscription, lines.lines[i]);
    printf("%f\n", now_s() - start);
}

static const struct target *find_target(const char *name)
{
    const struct target *const targets[] = {&append_target, &files_target, &nats_target,
                                            &nats_prompt_target, &redis_target};

    for (size_t i = 0; i < COUNT_OF(targets); i++) {
        if (strcmp(targets[i]->name, name) == 0)
            return targets[i];
    }
    die("no target '%s'", name);
}

static int number(const char *text)
{
    return (int)strtol(text, NULL, 10);
}

int main(int argc, char **argv)
{
    if (argc < 4)
        die("usage: send append|files|nats|nats-prompt|redis ADDRESS create REPLICAS | count | "
            "stream FILE |\n"
            "       acknowledged FILE WRITERS | relay FILE TO_ADDRESS | replay FILE");
    const struct target *target = find_target(argv[1]);
    const char *address = argv[2];
    const char *work = argv[3];
    static struct lines lines;

    if (argc >= 5 && strcmp(work, "create") != 0)
        lines = load(argv[4]);
    if (strcmp(work, "create") == 0 && argc == 5)
        target->create(address, number(argv[4]));
    else if (strcmp(work, "count") == 0)
        printf("%" PRIu64 "\n", target->count(address));
    else if (strcmp(work, "stream") == 0 && argc == 5)
        send_all(target, address, lines, 1, false);
    else if (strcmp(work, "acknowledged") == 0 && argc == 6)
        send_all(target, address, lines, number(argv[5]), true);
    else if (strcmp(work, "relay") == 0 && argc == 6)
        relay(target, address, argv[5], lines);
    else if (strcmp(work, "replay") == 0 && argc == 5)
        replay(target, address, lines);
    else
        die("no work '%s' with these arguments", work);
    return 0;
}
