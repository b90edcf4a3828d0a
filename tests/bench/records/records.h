/* The load driver of brokers.py: sends the lines of a file to a mount, to NATS JetStream or to
 * Redis in the same ways, and prints how long that took. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct line {
    const char *data;
    size_t size;
};

struct lines {
    struct line *lines;
    size_t count;
};

/* One kind of destination. Every failure ends the program. Some members may be NULL. */
struct target {
    const char *name;
    /* One connection or descriptor for writer number `writer`. */
    void *(*open)(const char *address, int writer);
    /* Sends without waiting for an acknowledgement. */
    void (*send)(void *connection, struct line line);
    /* Sends, and waits until it is acknowledged. */
    void (*send_acknowledged)(void *connection, struct line line);
    /* Waits for every acknowledgement, and closes. */
    void (*close)(void *connection);
    /* From the first record on. */
    void *(*subscribe)(const char *address);
    /* Waits for the next record, which must equal `expected`. */
    void (*receive)(void *subscription, struct line expected);
    /* Makes the stream, and prints the name of the server that leads it. */
    void (*create)(const char *address, int replicas);
    uint64_t (*count)(const char *address);
};

extern const struct target append_target, files_target, nats_target, nats_prompt_target,
    redis_target;

void die(const char *format, ...) __attribute__((format(printf, 1, 2), noreturn));
