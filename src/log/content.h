/* A content, inside: a layout over one of two sources, a file or the bodies of all records. */
#pragma once

#include "src/log/layout.h"

struct content {
    struct view view;
    uint64_t epoch;
    struct point seen; /* Main's end at the last call: where it stays if main moves away. */
    uint64_t edition;
    struct layout layout;

    uint64_t file;     /* FILE_ROOT for records. */
    bool partial;      /* That file was FILE_PARTIAL at the open. */
    uint64_t end;      /* Of the source; UINT64_MAX if it may grow. */
    uint64_t laid_out; /* Records: the height up to which holes are in the layout. */
    uint64_t laid_out_bytes;
    uint64_t next_row; /* Files: the height at which a read in order goes on. */
};

/* Each appends at least one and at most `size` bytes from `offset` of its source, or fails. */
int file_source_read(struct content *content, const struct tree *tree, uint64_t offset, size_t size,
                     struct buffer *out, struct need *need, struct error *err);
int stream_source_read(struct log *log, const struct history *history, uint64_t offset, size_t size,
                       struct buffer *out, struct need *need, struct error *err);

/* At the end of a file: fails if it is FILE_PARTIAL there, and what followed is missing. */
int file_source_check_end(const struct content *content, const struct tree *tree,
                          const struct file_row *newest, struct need *need, struct error *err);

/* Adds the history's new holes to the layout, having asked for them. */
int stream_lay_out(struct content *content, const struct history *history, struct need *need);

/* An empty content over the view. */
struct content *content_new(const struct view *view, const struct history *history);
