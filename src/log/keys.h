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

/* A seal on `statement` that only nodes with the log's key can make, and so check: the signing key
 * if `writing`, else the reading key. Without that key it fails with EROFS or ENOKEY, and names the
 * writer. Reading a log that is not encrypted takes no key, and its seal is zeros. */
int log_key_seal(const struct log *log, bool writing, struct slice statement, struct secret *seal,
                 struct error *err);
