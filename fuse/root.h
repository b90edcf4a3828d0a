/* The top of a mount: a directory for each log, key-value store and queue. */
#pragma once

#include "fuse/request.h"

extern const struct inode_kind root_kind;

/* Each kind of directory answers the root's lookup or mkdir of `name`, which exists, with
 * reply_entry. The table of these is in root.c. */
void log_top_lookup(struct request *request, const char *name);
void kv_top_lookup(struct request *request, const char *name);
void queue_top_lookup(struct request *request, const char *name);
