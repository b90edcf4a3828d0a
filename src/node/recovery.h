/* Brings a node back from a ruined data store while it runs: has every service reload, then salvage
 * what is sound. Gossip refills the rest. */
#pragma once

#include "src/node/directory.h"

/* The last to open. */
extern const struct service recovery_service;

/* From the finding of damage until the salvage ends: what the data store lacks may yet come back.
 */
bool recovery_under_way(const struct node *node);
/* Completes when that is over, or with EBUSY after at most ten seconds. */
void recovery_await(struct node *node, struct completion completion);

/* Adds warnings about stores that cannot be written, are being salvaged, or were found ruined. */
void recovery_report(struct node *node, struct report *report);
