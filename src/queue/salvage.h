/* Copying the sound parts of queues out of a ruined database. */
#pragma once

#include "src/node/node.h"

/* Fits struct service. */
void queues_salvage(struct node *node, struct sql *ruined, struct completion completion);
