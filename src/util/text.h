/* Users' bytes as text. Names are C strings of any bytes; these keep them from being taken for
 * markup, terminal controls or broken UTF-8. */
#pragma once

#include "src/util/bytes.h"
#include "src/util/error.h"

#include <jansson.h>

enum {
    NAME_SIZE_MAX = 255
};

/* A short string by value: `hex_of(id).text` lasts to the end of its statement. */
struct label {
    char text[96];
};

struct shown_name {
    char text[NAME_SIZE_MAX * 3 + 1];
};

/* Appends `raw` with `%`, control characters and invalid UTF-8 written as %XX. */
void text_escape(struct slice raw, struct buffer *out);
/* Appends `escaped` with each %XX decoded. False if a `%` has no two hex digits after it. */
bool text_unescape(struct slice escaped, struct buffer *out);
/* The same as a string that the caller frees. NULL for a bad escape or a NUL. */
char *text_unescaped(struct slice escaped);
/* A name escaped for a message, cut at NAME_SIZE_MAX bytes. */
struct shown_name shown(const char *name);
/* A name escaped as a JSON string. */
json_t *json_name(const char *name);
/* A sentence as a JSON string: like json_name, but `%` stays as it is. */
json_t *json_sentence(const char *text);
/* A count as a JSON number. */
json_t *json_count(uint64_t count);
/* Adds to such a field of `object`; one that is absent counts as 0. */
void json_add_count(json_t *object, const char *key, uint64_t count);

/* Lower-case hex of at most 47 bytes. */
struct label hex_of(struct slice bytes);
/* Appends the same of any number of bytes. */
void text_put_hex(struct slice bytes, struct buffer *out);
/* Decodes exactly `size` bytes from hex of either case. */
bool hex_parse(struct slice hex, uint8_t *out, size_t size);

/* `text` without white space at either end. */
struct slice text_trim(struct slice text);

/* Fails with EINVAL or ENAMETOOLONG unless `name` can be one part of a path. */
int name_check(struct slice name, struct error *err);
