#include "daemon/heap.h"

#include <fcntl.h>
#include <malloc.h>
#include <string.h>
#include <unistd.h>

#define BUSY_SIZE_MAX (64 * MIB)
#define GROWTH_WHILE_BUSY (8 * MIB)
#define GROWTH_WORTH_TRIMMING (256 * KIB)

enum {
    BUSY_INTERVAL_MS = 10,
    QUIET_INTERVAL_MS = 1000,
    /* Upkeep in the background makes a few jobs even then. */
    QUIET_JOBS_MAX = 16,
};

void heap_tune(void)
{
    /* Buffers are large and pass from thread to thread, so one arena wastes least. */
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_MMAP_THRESHOLD, (int)(6 * MIB));
    mallopt(M_TRIM_THRESHOLD, (int)(16 * MIB));
}

/* 0 without /proc. */
static size_t resident_size(const struct heap *heap)
{
    char text[64] = "";
    const char *second_number =
        pread(heap->usage_fd, text, sizeof text - 1, 0) > 0 ? strchr(text, ' ') : NULL;

    return second_number != NULL ? strtoul(second_number, NULL, 10) * (size_t)getpagesize() : 0;
}

static void trim_above(struct heap *heap, size_t size_max)
{
    const size_t size = resident_size(heap);

    heap->trimmed_size = MIN(heap->trimmed_size, size);
    if (size > size_max) {
        malloc_trim(0);
        heap->trimmed_size = resident_size(heap);
    }
}

static void check_quiet(void *context)
{
    struct heap *heap = context;

    if (heap->job_count <= QUIET_JOBS_MAX)
        trim_above(heap, heap->was_busy ? 0 : heap->trimmed_size + GROWTH_WORTH_TRIMMING);
    heap->was_busy = heap->job_count > QUIET_JOBS_MAX;
    heap->job_count = 0;
    timer_start(heap->env, &heap->timer, QUIET_INTERVAL_MS, check_quiet, heap);
}

void heap_note_job(struct heap *heap)
{
    const uint64_t now_ms = env_now_ms(heap->env);

    heap->job_count++;
    if (now_ms - heap->checked_ms < BUSY_INTERVAL_MS)
        return;
    heap->checked_ms = now_ms;
    trim_above(heap, MAX(BUSY_SIZE_MAX, heap->trimmed_size + GROWTH_WHILE_BUSY));
}

void heap_watch(struct heap *heap, struct env *env)
{
    *heap = (struct heap){.env = env, .usage_fd = open("/proc/self/statm", O_RDONLY | O_CLOEXEC)};
    timer_start(env, &heap->timer, QUIET_INTERVAL_MS, check_quiet, heap);
}

void heap_unwatch(struct heap *heap)
{
    timer_stop(heap->env, &heap->timer);
    if (heap->usage_fd >= 0)
        close(heap->usage_fd);
}
