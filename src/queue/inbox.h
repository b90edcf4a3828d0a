/* The files in a queue's in/: those that are open, and the dot-names that wait for their rename.
 * They are in memory, and every mount of the node sees the same ones. */
#pragma once

#include "src/queue/producer.h"

enum {
    INBOX_NAMES_MAX = 1024 /* In one queue. */
};

/* It goes, and its producer is closed, once it has neither a name nor a user. */
struct inbox_file {
    struct queue *queue;
    uint64_t serial; /* Never used again in this queue. */
    char *name;      /* NULL unless it is a dot-name. */
    struct producer *producer;
    size_t users;
    uint32_t mode; /* These two are only shown: a message keeps neither. */
    int64_t modified_ns;
    struct link link;
};

/* With one user. A `name` that is no dot-name is not kept; one that is must be free. */
int inbox_create(struct inbox_file **out, struct queue *queue, const char *name, struct error *err);
void inbox_leave(struct inbox_file *file);

/* NULL if there is none. */
struct inbox_file *inbox_by_serial(const struct queue *queue, uint64_t serial);
struct inbox_file *inbox_by_name(const struct queue *queue, const char *name);
/* The files that have names, by `link`, in order of serial. */
const struct list *inbox_named(const struct queue *queue);

/* To another dot-name, which it replaces. To any other name it makes the message, and completes
 * once that is on every owner's disk; if that fails, the file stays. */
void inbox_rename(struct inbox_file *file, const char *name, struct completion completion);
void inbox_unlink(struct inbox_file *file);
/* Unlinks every name. */
void inbox_clear(struct queue *queue);
