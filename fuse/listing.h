/* Listing a directory, a page at a time and in bounded memory.
 *
 * A kind's `list` adds the entries that follow listing_after, in an order of its own that is the
 * same each time, and calls reply_listing or reply_error, at once or later. It may stop early, and
 * is then asked for the rest; adding nothing means the end. Dots, seeking and readdirplus are
 * handled here. The listing lasts as long as the request. */
#pragma once

#include "fuse/request.h"

/* The name to go on after; "" at the start. It changes with each listing_add. */
const char *listing_after(const struct listing *listing);

/* False if the page is full and the entry was not added. Without a `kind`, only the type in its
 * mode and its identity count. A kind saves later lookups only if the entry is lasting. */
bool listing_add(struct listing *listing, const char *name, const struct entry *entry);
/* The same for a plain name. `type` is S_IFREG or S_IFDIR. */
bool listing_add_name(struct listing *listing, const char *name, uint32_t type);

/* A directory whose entries have rising numbers, from 1 to 2^62, uses these instead, and seeks at
 * no cost. The number to go on after is 0 at the start. */
uint64_t listing_after_number(const struct listing *listing);
bool listing_add_numbered(struct listing *listing, uint64_t number, const char *name,
                          const struct entry *entry);
/* Whether whole entries are wanted, so that those which cost something can be left out if not. */
bool listing_wants_entries(const struct listing *listing);

void reply_listing(struct request *request);

/* For a kind to keep a page that it fetched, from one call to the next. It starts as NULL, and is
 * passed to `release` when replaced, when the directory is rewound or seeked, and when closed. */
void *listing_state(const struct listing *listing);
void listing_set_state(struct listing *listing, void *state, void (*release)(void *state));

/* For a directory of directories whose names come in no order. Unless the listing has them already,
 * keep each, then reply. They are sorted, and repeats are dropped. These use the listing's state.
 */
bool listing_has_names(const struct listing *listing);
void listing_keep_name(struct listing *listing, const char *name);
void reply_kept_directories(struct request *request, struct listing *listing);
