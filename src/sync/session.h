/* A session: the initiator's side of exchanges with one peer, one after another for as long as each
 * is cut short or changes what the two share, and does not merely repeat the one before. */
#pragma once

#include "src/sync/partner.h"

/* Sets the partner's `session`. Calls partner_ended later, never from inside this. */
void session_start(struct partner *partner);
