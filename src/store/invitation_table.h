/* The invitations that this node has made, in the local store. Only hashes of secrets are kept. */
#pragma once

#include "src/store/sql.h"
#include "src/util/crypto.h"

struct invitation_row {
    struct hash secret_hash;
    int64_t made_ns;
    uint64_t valid_ms;
    bool used;
    struct public_key used_by;
};

/* Adds or replaces. */
int invitation_table_put(struct sql *sql, const struct invitation_row *row, struct error *err);
int invitation_table_delete(struct sql *sql, const struct hash *secret_hash, struct error *err);
int invitation_table_each(struct sql *sql,
                          void (*visit)(void *context, const struct invitation_row *row),
                          void *context, struct error *err);
