/* The registry's entries, in the local store. */
#pragma once

#include "src/store/sql.h"

struct registry_row {
    struct slice key;
    uint64_t version;
    struct slice value;
};

/* Stores `row` unless its key has a higher version, or the same one with a greater value. */
int registry_table_merge(struct sql *sql, const struct registry_row *row, struct error *err);
int registry_table_each(struct sql *sql,
                        void (*visit)(void *context, const struct registry_row *row), void *context,
                        struct error *err);
