/* The read that comes before a put. kv_get, in kv.h, is the same machine. */
#pragma once

#include "src/kv/state.h"

struct borrowed {
    struct peer *lender; /* NULL if nobody lent. */
    struct dot first;
};

/* As kv_got. The record includes the lender's, whatever the error. */
typedef void get_prepared(void *context, const struct error *err, struct kv_record *record,
                          struct borrowed loan);

/* Reads what nodes in reach say soon, with values up to `budget`, and borrows `dots` dots.
 * Without `quorum` one holder is enough. */
void get_before_put(const struct kv_key *key, size_t budget, size_t dots, bool quorum,
                    get_prepared *prepared, void *context);
