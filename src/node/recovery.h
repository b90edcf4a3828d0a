/* Brings a node back from a ruined data store while it runs: has every service reload, then salvage
 * what is sound. Gossip refills the rest. */
#pragma once

#include "src/node/directory.h"

/* The last to open. */
extern const struct service recovery_service;

/* Adds warnings about stores that cannot be written, are being salvaged, or were found ruined. */
void recovery_report(struct node *node, struct report *report);
