/* A layout: which bytes of a file or of a history a reader is shown, and at which offsets.
 *
 * The source is every byte ever written. A layout leaves out what retention has removed, and holes
 * that may be skipped. It is fixed when a content is opened, so that no offset ever moves. */
#pragma once

#include "src/log/files.h"

struct skip {
    uint64_t from; /* In the source. */
    uint64_t size;
};

/* Zeroed shows all of the source. */
struct layout {
    struct skip *skips; /* In order. */
    size_t count;
    uint64_t skipped;
};

void layout_free(struct layout *layout);
/* Adds a skip, as far as it lies beyond the others. */
void layout_skip(struct layout *layout, uint64_t from, uint64_t to);
/* Where `offset` is in the source, and how many bytes follow it there before the next skip. */
uint64_t layout_source(const struct layout *layout, uint64_t offset, uint64_t *run);
/* How many bytes it shows of a source of that size. */
uint64_t layout_size(const struct layout *layout, uint64_t source_size);
uint64_t layout_edition(const struct layout *layout, uint64_t epoch);

/* Fills an empty layout for a file, which the caller frees also on failure. */
int layout_of_file(const struct tree *tree, const struct file_state *file, struct layout *out,
                   struct need *need, struct error *err);
