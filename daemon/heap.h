/* The daemon's use of memory. Freed memory is kept for reuse while there is work, since page faults
 * cost more than the work itself. It goes back to the system once all is quiet, or if it is much.
 */
#pragma once

#include "src/util/env.h"

struct heap {
    struct env *env;
    struct timer timer;
    int usage_fd;
    uint64_t checked_ms;
    uint64_t job_count;  /* In this interval of the timer. */
    bool was_busy;       /* In the one before. */
    size_t trimmed_size; /* Resident after the last trim. */
};

/* Before any thread starts. */
void heap_tune(void);

void heap_watch(struct heap *heap, struct env *env);
/* Jobs are the sign of work. */
void heap_note_job(struct heap *heap);
void heap_unwatch(struct heap *heap);
