#include "daemon/url.h"

#include "src/util/memory.h"
#include "src/util/text.h"

#include <assert.h>
#include <string.h>

enum {
    QUERY_VALUES_MAX = 64
};

bool url_well_formed(const char *url)
{
    char *decoded = text_unescaped(slice_text(url));
    const bool well_formed = decoded != NULL;

    free(decoded);
    return well_formed;
}

static char *decode(struct slice escaped, bool plus_is_space)
{
    char *copy = duplicate(escaped.data, escaped.size);

    for (char *at = strchr(copy, '+'); plus_is_space && at != NULL; at = strchr(at, '+'))
        *at = ' ';
    char *decoded = text_unescaped(slice_text(copy));
    /* A URL is cut only at characters that no good escape holds. */
    assert(decoded != NULL);
    free(copy);
    return decoded;
}

static void add_value(struct url_values *values, struct slice name, struct slice text,
                      bool plus_is_space)
{
    values->items = grow(values->items, values->count, sizeof *values->items);
    values->items[values->count++] =
        (struct url_value){decode(name, plus_is_space), decode(text, plus_is_space)};
}

int url_parse_query(const char *query, struct url_values *values, struct error *err)
{
    while (query != NULL && query[0] != '\0') {
        const size_t size = strcspn(query, "&");
        const size_t name_size = strcspn(query, "&=");
        const size_t text_start = MIN(name_size + 1, size);
        if (values->count == QUERY_VALUES_MAX)
            return error_set(err, EINVAL, "a query holds at most %d values", QUERY_VALUES_MAX);
        add_value(values, slice_of(query, name_size),
                  slice_of(query + text_start, size - text_start), true);
        query += size + (query[size] == '&');
    }
    return 0;
}

bool url_match(const char *pattern, const char *path, struct url_values *parameters)
{
    while (pattern[0] != '\0') {
        if (pattern[0] != '{') {
            if (*pattern++ != *path++)
                return false;
            continue;
        }
        const size_t name_size = strcspn(++pattern, ".}");
        const size_t size = strcspn(path, pattern[name_size] == '.' ? "" : "/");
        if (size == 0)
            return false;
        if (parameters != NULL)
            add_value(parameters, slice_of(pattern, name_size), slice_of(path, size), false);
        pattern += strcspn(pattern, "}") + 1;
        path += size;
    }
    return path[0] == '\0';
}

const char *url_values_find(const struct url_values *values, const char *name)
{
    for (size_t i = 0; i < values->count; i++)
        if (strcmp(values->items[i].name, name) == 0)
            return values->items[i].text;
    return NULL;
}

void url_values_clear(struct url_values *values)
{
    for (size_t i = 0; i < values->count; i++) {
        free(values->items[i].name);
        free(values->items[i].text);
    }
    free(values->items);
    *values = (struct url_values){0};
}
