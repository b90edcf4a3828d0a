/* Moving the right to write a log, or to decrypt it, between nodes. */
#pragma once

#include "src/log/log.h"

/* Appends one line of text. Fails with ENOKEY if this node lacks that right, and with EINVAL for
 * `read_only` on a log that is not encrypted. */
int log_key_export(struct log *log, bool read_only, struct buffer *text, struct error *err);

/* Takes the text as pasted, and appends the log's name to `name`, which lasts until the
 * completion. A key for writing makes this node the writer, and the old one read-only. */
void log_key_import(struct node *node, const char *text, struct buffer *name,
                    struct completion completion);
