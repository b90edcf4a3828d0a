/* A producer turns what is written to one open file into messages.
 *
 * A flush cannot tell whether more will follow. So it stores the unfinished message as a draft,
 * which is as safe as any other but hidden. Writing on withdraws the draft, and closing shows it.
 * So does a crash: the last that the writer did was a flush that succeeded.
 *
 * Calls complete in the order made. After a failure every later one fails the same way, and the
 * unfinished message is dropped, so that no consumer gets a part of it. */
#pragma once

#include "src/queue/queue.h"

struct producer;

enum producer_mode {
    PRODUCER_FILE,  /* All is one message. */
    PRODUCER_LINES, /* Each line is one, and is sent as soon as it ends. */
    PRODUCER_LATER, /* One message, only kept in memory until producer_start. */
};

/* Writes at the end, whatever was written before. */
#define PRODUCER_APPEND UINT64_MAX

/* Fails as queue_admit does. */
int producer_open(struct producer **out, struct queue *queue, enum producer_mode mode,
                  struct error *err);

/* Copies `data`. Fails with EFBIG past QUEUE_BODY_SIZE_MAX, or as queue_take_memory does. */
void producer_write(struct producer *producer, uint64_t offset, struct slice data,
                    struct completion completion);
/* Not for lines. */
void producer_resize(struct producer *producer, uint64_t size, struct completion completion);
/* Completes once all that was written is on every owner's disk. */
void producer_flush(struct producer *producer, struct completion completion);
/* Makes a PRODUCER_LATER a PRODUCER_FILE, and flushes it. If that fails it is as before. */
void producer_start(struct producer *producer, struct completion completion);
/* Shows the last message and frees the producer. A PRODUCER_LATER leaves nothing. */
void producer_close(struct producer *producer);

/* The unfinished message, valid until the next call. */
struct slice producer_contents(const struct producer *producer);
