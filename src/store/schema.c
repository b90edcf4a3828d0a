#include "src/store/schema.h"

#include "src/store/connection.h"

#include <inttypes.h>
#include <stdio.h>

static const char *const local_modules[] = {
    registry_schema,
    invitation_schema,
    log_key_schema,
    NULL,
};

static const char *const data_modules[] = {
    log_schema,
    kv_schema,
    queue_schema,
    NULL,
};

static const char *const local_migrations[] = {NULL};
static const char *const data_migrations[] = {NULL};

const struct schema *schema_of(enum store_kind kind)
{
    static const struct schema schemas[] = {
        [STORE_LOCAL] = {0x7266734c /* "rfsL" */, local_modules, local_migrations},
        [STORE_DATA] = {0x72667344 /* "rfsD" */, data_modules, data_migrations},
    };

    return &schemas[kind];
}

static uint64_t current_version(const struct schema *schema)
{
    uint64_t version = 1;

    while (schema->migrations[version - 1] != NULL)
        version++;
    return version;
}

int schema_stamp(struct sql *sql, const struct schema *schema, struct error *err)
{
    char script[128];

    /* A pragma takes no bound parameters. */
    snprintf(script, sizeof script,
             "PRAGMA application_id = %" PRIu32 "; PRAGMA user_version = %" PRIu64,
             schema->application_id, current_version(schema));
    return sql_script(sql, script, err);
}

static int run_scripts(struct sql *sql, const struct schema *schema, const char *const *scripts,
                       struct error *err)
{
    int code = sql_script(sql, "BEGIN IMMEDIATE", err);

    for (; code == 0 && *scripts != NULL; scripts++)
        code = sql_script(sql, *scripts, err);
    if (code == 0)
        code = schema_stamp(sql, schema, err);
    if (code == 0)
        code = sql_script(sql, "COMMIT", err);
    sql_rollback(sql);
    return code;
}

int schema_apply(struct sql *sql, const struct schema *schema, struct error *err)
{
    const uint64_t current = current_version(schema);
    uint64_t application_id = 0;
    uint64_t version = 0;
    int code = sql_number(sql, "PRAGMA application_id", &application_id, err);

    if (code == 0)
        code = sql_number(sql, "PRAGMA user_version", &version, err);
    if (code != 0)
        return code;
    if (application_id == 0 && version == 0)
        return run_scripts(sql, schema, schema->modules, err);
    if (application_id != schema->application_id || version == 0)
        return error_set(err, EPROTONOSUPPORT, "it is a database of another kind; move it away");
    if (version > current)
        return error_set(err, EPROTONOSUPPORT,
                         "a newer release wrote it (format %" PRIu64
                         ", and this one reads up to %" PRIu64 "); upgrade replfs",
                         version, current);
    return version < current ? run_scripts(sql, schema, schema->migrations + version - 1, err) : 0;
}
