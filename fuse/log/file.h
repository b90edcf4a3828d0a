/* What a folder needs of the files in it. The steps are those of struct task. */
#pragma once

#include "fuse/log/task.h"

uint64_t file_identity(const struct scope *scope, uint64_t file);

struct item_key folder_key(struct place parent, uint64_t folder);

/* Of a file or a folder. The entry borrows `key`. */
int file_entry(struct task *task, const struct file_state *file, struct item_key *key,
               struct entry *out, struct error *err);

/* Fails with EROFS in a branch or a checkpoint. */
int scope_check_writable(const struct scope *scope, struct error *err);

/* Operations that files and folders share. */
void file_getattr(struct request *request);
void file_setattr(struct request *request, const struct attribute_change *change);
void folder_fsync(struct request *request);

/* Opens `task->file` with `task->flags`. With a `name` it answers a create, and with `changed` that
 * has just made the file. */
int file_open_step(struct task *task, struct error *err);
