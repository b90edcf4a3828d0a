/* What the kinds of node in a queue share. */
#pragma once

#include "fuse/request.h"
#include "src/queue/queue.h"

/* The key of each starts with its queue. */
struct queue *queue_of_inode(const struct inode *inode);

/* The attributes of every directory of a queue; ESTALE once it is destroyed. */
void queue_directory_getattr(struct request *request);
/* Copying tools set a directory's mode and times; there is nowhere to keep them. */
void queue_directory_setattr(struct request *request, const struct attribute_change *change);
void reply_queue_directory(struct request *request, const struct inode_kind *kind,
                           struct slice key);

/* Each answers the lookup of a name at the top of a queue. */
void inbox_lookup_top(struct request *request);
void append_lookup_top(struct request *request);
void shelf_lookup_top(struct request *request, enum shelf shelf);

struct producer;

/* Answers a write, after a flush if the descriptor is synchronous. */
void producer_serve_write(struct request *request, struct producer *producer, uint64_t offset,
                          struct slice data, int flags);
