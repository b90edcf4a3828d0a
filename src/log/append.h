/* Changing a log: names, modes and appended bytes, always on main.
 *
 * A change is accepted at once and committed within 10 ms. Every call may fail with EAGAIN (see
 * struct need); EROFS on a node that is not the writer; EHOSTUNREACH with too few live replicas for
 * `acks`; ENOSPC or EIO while commits fail; and EPERM for what append-only forbids. */
#pragma once

#include "src/log/view.h"

/* Whether this node holds the right to append. */
bool log_is_writer(const struct log *log);

/* `flags` is 0 or FILE_FOLDER. Fails with EEXIST; with EPERM for an editor's swap name, or in the
 * log's top folder for one of the names that the log's own views take. */
int file_create(struct log *log, uint64_t folder, const char *name, uint32_t mode, uint32_t flags,
                struct file_state *out, struct need *need, struct error *err);
/* Finds the file at "folder/name", making it and its folders if need be. */
int file_at_path(struct log *log, const char *path, struct file_state *out, struct need *need,
                 struct error *err);
int file_rename(struct log *log, uint64_t folder, const char *name, uint64_t new_folder,
                const char *new_name, struct need *need, struct error *err);
/* Only a name that starts with a dot; a folder must be empty. */
int file_unlink(struct log *log, uint64_t folder, const char *name, struct need *need,
                struct error *err);

enum file_change_field {
    CHANGE_MODE = 1,
    CHANGE_MODIFIED = 2,
    CHANGE_ACCESSED = 4,
    CHANGE_SIZE = 8, /* Only to the size it has, or up by at most ZERO_FILL_MAX of zeros. */
};

#define ZERO_FILL_MAX (32 * MIB)

struct file_change {
    uint32_t fields; /* enum file_change_field */
    uint32_t mode;
    int64_t modified_ns;
    int64_t accessed_ns;
    uint64_t size; /* As view_file_shape counts. */
};

/* Logs nothing if nothing changes. FILE_ROOT keeps its attributes, and the call succeeds. */
int file_change(struct log *log, uint64_t file, const struct file_change *change, struct need *need,
                struct error *err);

/* Makes a record of what any descriptor has written to the file without O_APPEND. */
int file_finish(struct log *log, uint64_t id, struct error *err);

/* Completes once all accepted so far is fsynced on `acks` nodes: fsync of a folder. */
void log_commit(struct log *log, struct completion completion);

/* One open file description that writes. */
struct appender;

/* With `by_line` each line is a record, and an unfinished one stays out of sight until it becomes
 * one. Otherwise what is written becomes one record, and readers on this node see it at once. */
int appender_open(struct appender **out, struct log *log, uint64_t file, bool by_line,
                  struct need *need, struct error *err);

/* Writes at the end, wherever that is. */
#define OFFSET_END UINT64_MAX

/* Accepts all of `data` or none. `offset` counts as view_file_shape did at opening: before the end
 * is EPERM, and past it is filled with zeros, or EFBIG beyond ZERO_FILL_MAX. */
int appender_write(struct appender *appender, uint64_t offset, struct slice data, struct need *need,
                   struct error *err);

/* Makes a record of what is unfinished, and completes once all that this appender wrote, and the
 * file's own entry, is fsynced on `acks` nodes. It stays writable, and may be closed meanwhile.
 * Fails with ETIMEDOUT after ack-timeout; the records stay and spread. */
void appender_commit(struct appender *appender, struct completion completion);

/* Makes a record of what is unfinished, and frees the appender without waiting. */
void appender_close(struct appender *appender);

/* One append from an HTTP client. Arguments need last only for the call. */
struct posting {
    const char *path;
    struct slice body; /* Not empty. */
    bool by_line;
    uint64_t acks;                /* 0: the log's setting. */
    struct slice idempotency_key; /* May be empty. */
};

struct posted {
    struct address first;
    struct address last;
    bool repeated; /* The key had been used: nothing was appended, and these are its records. */
};

/* `out` lasts until the completion, and is filled on ETIMEDOUT too. A key that was used for another
 * path or body fails with EEXIST. */
void log_post(struct log *log, const struct posting *posting, struct posted *out,
              struct completion completion);
