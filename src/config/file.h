/* Small files, read and written whole. */
#pragma once

#include "src/util/bytes.h"
#include "src/util/error.h"

#include <sys/types.h>

/* Appends the file to `out`. Fails with EFBIG if it has more than `size_max` bytes. */
int file_read(const char *path, size_t size_max, struct buffer *out, struct error *err);

/* Replaces the file, durably: after a crash it has either its old contents or the new. */
int file_write_atomic(const char *path, struct slice contents, mode_t mode, struct error *err);

/* Makes the name `path` durable by syncing the folder that holds it. */
int file_sync_name(const char *path, struct error *err);

/* Fails with errno and the text "cannot `action` `path`: cause". */
int file_error(struct error *err, const char *action, const char *path);
