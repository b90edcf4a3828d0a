/* A read-only file whose text is made afresh for each open and stat, such as `status`. */
#pragma once

#include "fuse/request.h"

/* The key of such a file. */
struct text_file {
    /* Answers with reply_text or reply_error, at once or later. */
    void (*generate)(struct request *request, void *subject);
    void *subject; /* Lives as long as the node does. */
};

/* The entry borrows `file`. */
struct entry text_file_entry(const struct text_file *file);

/* Takes the contents of `text`. */
void reply_text(struct request *request, struct buffer *text, int64_t modified_ns);
