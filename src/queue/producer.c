#include "src/queue/producer.h"

#include "src/util/units.h"

#include <string.h>

enum {
    /* Lines go out in puts of this much, and a write waits while this many are on their way. */
    PUT_BYTES_TARGET = 128 * 1024,
    PUT_LINES_TARGET = 2048,
    PUTS_AHEAD_BYTES = 4 * 1024 * 1024,
    /* What a line counts for, beside its bytes. */
    LINE_OVERHEAD_BYTES = 128,
};

enum step_kind {
    STEP_WRITE,
    STEP_RESIZE,
    STEP_FLUSH,
    STEP_START,
    STEP_CLOSE,
};

/* One call, waiting for its turn. */
struct step {
    struct link link;
    enum step_kind kind;
    struct completion completion;
    bool applied;
    uint64_t offset; /* Or the new size. */
    size_t size;
    uint8_t data[];
};

struct producer {
    struct queue *queue;
    enum producer_mode mode;
    struct list steps;
    struct buffer contents;
    size_t sent;     /* How much of `contents` has gone out as lines. */
    size_t searched; /* How much is known to hold no further line end. */
    size_t ahead_bytes;
    bool flushed; /* Since the last write. */
    bool drafted; /* `contents` is stored as `draft`. */
    bool drafting;
    bool running;
    struct queue_receipt draft;
    struct error failure;
};

struct lines_put {
    struct producer *producer;
    size_t weight;
};

static void run(struct producer *producer);

static void contents_resize(struct producer *producer, size_t size)
{
    struct buffer *contents = &producer->contents;

    if (size <= contents->size)
        queue_return_memory(producer->queue, contents->size - size);
    else if (queue_take_memory(producer->queue, size - contents->size, &producer->failure) == 0)
        memset(buffer_reserve(contents, size - contents->size), 0, size - contents->size);
    else
        return;
    contents->size = size;
    if (size == 0)
        buffer_free(contents);
}

static void note_failure(struct producer *producer, const struct error *err)
{
    if (err != NULL && producer->failure.code == 0)
        producer->failure = *err;
}

static void on_drafted(void *context, const struct error *err)
{
    struct producer *producer = context;

    producer->drafting = false;
    producer->drafted = err == NULL;
    note_failure(producer, err);
    run(producer);
}

static void on_withdrawn(void *context, const struct error *err)
{
    struct producer *producer = context;

    producer->drafting = producer->drafted = false;
    note_failure(producer, err);
    run(producer);
}

static void on_lines_put(void *context, const struct error *err)
{
    struct lines_put *put = context;
    struct producer *producer = put->producer;

    producer->ahead_bytes -= put->weight;
    free(put);
    note_failure(producer, err);
    run(producer);
}

/* The whole lines that the next put takes. */
static struct slice next_lines(struct producer *producer, size_t *count)
{
    const struct buffer *contents = &producer->contents;
    size_t end = producer->sent;

    for (*count = 0; *count < PUT_LINES_TARGET && producer->searched < contents->size; ++*count) {
        const uint8_t *line_end =
            memchr(contents->data + producer->searched, '\n', contents->size - producer->searched);
        const size_t after =
            line_end != NULL ? (size_t)(line_end - contents->data) + 1 : contents->size;
        if (line_end != NULL && *count > 0 && after - producer->sent > PUT_BYTES_TARGET)
            break;
        producer->searched = after;
        if (line_end == NULL)
            break;
        end = after;
    }
    return slice_part(buffer_slice(contents), producer->sent, end - producer->sent);
}

static void refuse_size(struct producer *producer)
{
    error_set(&producer->failure, EFBIG, "a message of %s holds at most %s",
              shown(queue_name(producer->queue)).text, format_size(QUEUE_BODY_SIZE_MAX).text);
}

/* False if it must wait for earlier lines first. */
static bool send_lines(struct producer *producer)
{
    while (producer->failure.code == 0 && producer->searched < producer->contents.size) {
        size_t count = 0;
        if (producer->ahead_bytes >= PUTS_AHEAD_BYTES ||
            (producer->ahead_bytes > 0 && queue_congested(producer->queue)))
            return false;
        const struct slice lines = next_lines(producer, &count);
        if (lines.size > QUEUE_BODY_SIZE_MAX) {
            refuse_size(producer);
        } else if (count > 0) {
            struct lines_put *put = allocate(sizeof *put);
            *put = (struct lines_put){producer, lines.size + count * LINE_OVERHEAD_BYTES};
            producer->ahead_bytes += put->weight;
            producer->sent += lines.size;
            queue_put(producer->queue, lines, PUT_LINES, NULL,
                      (struct completion){on_lines_put, put});
        }
    }
    const size_t rest = producer->contents.size - producer->sent;
    if (producer->sent > 0)
        memmove(producer->contents.data, producer->contents.data + producer->sent, rest);
    contents_resize(producer, rest);
    producer->sent = 0;
    producer->searched = rest;
    if (rest > QUEUE_BODY_SIZE_MAX && producer->failure.code == 0)
        refuse_size(producer);
    return true;
}

static void apply_change(struct producer *producer, const struct step *step)
{
    const size_t before = producer->contents.size;
    const bool lines = producer->mode == PRODUCER_LINES;
    const uint64_t offset = lines || step->offset == PRODUCER_APPEND ? before : step->offset;

    if (!lines && (offset > QUEUE_BODY_SIZE_MAX || offset + step->size > QUEUE_BODY_SIZE_MAX)) {
        refuse_size(producer);
        return;
    }
    const size_t end = (size_t)offset + step->size;
    contents_resize(producer, step->kind == STEP_RESIZE ? end : MAX(before, end));
    if (step->size > 0 && producer->failure.code == 0)
        memcpy(producer->contents.data + offset, step->data, step->size);
}

/* Each of these returns whether the step is over. */

static bool do_change(struct producer *producer, struct step *step)
{
    if (step->kind == STEP_RESIZE && step->offset == producer->contents.size)
        return true;
    if (producer->drafted) {
        producer->drafting = true;
        queue_acknowledge(producer->queue, &producer->draft.first, 1,
                          (struct completion){on_withdrawn, producer});
        return false;
    }
    if (!step->applied)
        apply_change(producer, step);
    step->applied = true;
    producer->flushed = false;
    return producer->mode != PRODUCER_LINES || send_lines(producer);
}

/* A shell flushes before its first write, so an empty file is not stored until it is closed. */
static bool do_flush(struct producer *producer, bool even_empty)
{
    producer->flushed = true;
    if (producer->mode == PRODUCER_LATER || producer->drafted ||
        (producer->contents.size == 0 && !even_empty))
        return producer->ahead_bytes == 0;
    producer->drafting = true;
    queue_put(producer->queue, buffer_slice(&producer->contents), PUT_DRAFT, &producer->draft,
              (struct completion){on_drafted, producer});
    return false;
}

static bool do_step(struct producer *producer, struct step *step)
{
    switch (step->kind) {
    case STEP_WRITE:
    case STEP_RESIZE:
        return do_change(producer, step);
    case STEP_FLUSH:
        return do_flush(producer, false);
    case STEP_START:
        step->applied = true;
        producer->mode = PRODUCER_FILE;
        return do_flush(producer, true);
    case STEP_CLOSE:
        break;
    }
    /* Without a flush since the last write, the mount went away under a writer that was not done.
     */
    return !producer->flushed || do_flush(producer, producer->mode == PRODUCER_FILE);
}

static void producer_free(struct producer *producer)
{
    struct node *node = queue_node(producer->queue);

    if (producer->drafted && producer->failure.code != 0)
        queue_acknowledge(producer->queue, &producer->draft.first, 1, (struct completion){0});
    else if (producer->drafted)
        queue_publish(producer->queue, producer->draft.first);
    if (producer->failure.code != 0 && !node->closing)
        env_note(node->env, LEVEL_WARNING, "a write to %s failed: %s",
                 shown(queue_name(producer->queue)).text, producer->failure.text);
    contents_resize(producer, 0);
    free(producer);
}

static void step_end(struct producer *producer, struct step *step)
{
    const struct error failure = producer->failure;

    if (failure.code != 0 && step->kind == STEP_START && step->applied) {
        producer->mode = PRODUCER_LATER;
        producer->failure.code = 0;
    }
    complete(step->completion, failure.code != 0 ? &failure : NULL);
    free(step);
}

static void run(struct producer *producer)
{
    if (producer->running)
        return;
    producer->running = true;
    while (producer->steps.first != NULL && !producer->drafting) {
        struct step *step = CONTAINER_OF(producer->steps.first, struct step, link);
        const bool over = producer->failure.code != 0 || do_step(producer, step);
        if (producer->ahead_bytes > 0 && (!over || step->kind == STEP_CLOSE))
            break;
        if (!over)
            continue;
        list_pop(&producer->steps);
        if (step->kind == STEP_CLOSE) {
            free(step);
            producer_free(producer);
            return;
        }
        step_end(producer, step);
    }
    producer->running = false;
}

static void submit(struct producer *producer, enum step_kind kind, uint64_t offset,
                   struct slice data, struct completion completion)
{
    struct step *step = allocate(sizeof *step + data.size);

    step->kind = kind;
    step->completion = completion;
    step->offset = offset;
    step->size = data.size;
    if (data.size > 0)
        memcpy(step->data, data.data, data.size);
    list_append(&producer->steps, &step->link);
    run(producer);
}

int producer_open(struct producer **out, struct queue *queue, enum producer_mode mode,
                  struct error *err)
{
    const int code = queue_admit(queue, err);

    if (code != 0)
        return code;
    *out = allocate(sizeof **out);
    (*out)->queue = queue;
    (*out)->mode = mode;
    return 0;
}

void producer_write(struct producer *producer, uint64_t offset, struct slice data,
                    struct completion completion)
{
    submit(producer, STEP_WRITE, offset, data, completion);
}

void producer_resize(struct producer *producer, uint64_t size, struct completion completion)
{
    submit(producer, STEP_RESIZE, size, slice_of(NULL, 0), completion);
}

void producer_flush(struct producer *producer, struct completion completion)
{
    submit(producer, STEP_FLUSH, 0, slice_of(NULL, 0), completion);
}

void producer_start(struct producer *producer, struct completion completion)
{
    submit(producer, STEP_START, 0, slice_of(NULL, 0), completion);
}

void producer_close(struct producer *producer)
{
    submit(producer, STEP_CLOSE, 0, slice_of(NULL, 0), (struct completion){0});
}

struct slice producer_contents(const struct producer *producer)
{
    return buffer_slice(&producer->contents);
}
