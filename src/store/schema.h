/* The tables of each kind of store, and the way from an older release's to today's. */
#pragma once

#include "src/store/store.h"

/* Each table module gives the statements that create its tables as they are today. */
extern const char registry_schema[];
extern const char invitation_schema[];
extern const char log_key_schema[];
extern const char log_schema[];
extern const char kv_schema[];
extern const char queue_schema[];

struct schema {
    uint32_t application_id;
    const char *const *modules; /* Ends with NULL. */
    /* The first script leads from version 1 to 2, and so on. Ends with NULL. */
    const char *const *migrations;
};

const struct schema *schema_of(enum store_kind kind);

/* Creates the tables in an empty database, or migrates older ones, in one transaction; writes
 * nothing to a current one. Fails with EPROTONOSUPPORT if it is newer or of another kind. */
int schema_apply(struct sql *sql, const struct schema *schema, struct error *err);

/* Writes the current version again: the smallest change that a transaction can make. */
int schema_stamp(struct sql *sql, const struct schema *schema, struct error *err);
