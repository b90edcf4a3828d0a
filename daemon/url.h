/* The path and the query of a client's request, matched and decoded. */
#pragma once

#include "src/util/error.h"

#include <stdbool.h>
#include <stddef.h>

/* A decoded parameter of the path, or a value of the query. */
struct url_value {
    char *name;
    char *text;
};

/* Zeroed is empty. */
struct url_values {
    struct url_value *items;
    size_t count;
};

/* False for a bad escape or an escaped NUL. The functions below take only parts of a URL that
 * has passed. */
bool url_well_formed(const char *url);
/* Whether `path` fits the pattern of a `struct http_route`. Adds to `parameters` as it goes, unless
 * that is NULL. */
bool url_match(const char *pattern, const char *path, struct url_values *parameters);
/* `query` may be NULL. Fails with EINVAL if it has too many values. */
int url_parse_query(const char *query, struct url_values *values, struct error *err);

/* The first of that name, or NULL. */
const char *url_values_find(const struct url_values *values, const char *name);
void url_values_clear(struct url_values *values);
