/* Finding what differs in the topic that an exchange is handling: fingerprints, narrowing, lists.
 */
#pragma once

#include "src/sync/exchange.h"

/* Of all that this node shares with `peer`; 0 for nothing. */
uint64_t compare_fingerprint(const struct topic *topic, struct peer *peer);

/* Adds the topic's fingerprint to an opening, and returns it. */
uint64_t compare_open(struct exchange *exchange);

/* Adds the list of `page` to an opening or, if that is too long, the list of its beginning.
 * Returns the range that it listed. */
struct range compare_open_listing(struct exchange *exchange, struct range page);

/* Answers a fingerprint, summaries or items, and passes over any other frame. */
void compare_frame(struct exchange *exchange, const struct frame *frame);
