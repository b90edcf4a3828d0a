/* Rechecking the messages that this node holds. */
#pragma once

#include "src/node/node.h"

/* Fits struct directory_type. What fails its checksum is set aside and fetched again in any case;
 * `repair` waits for that. */
void queue_verify_step(struct node *node, const char *name, bool repair, struct buffer *cursor,
                       json_t *result, struct completion completion);
