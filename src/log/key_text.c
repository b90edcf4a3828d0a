#include "src/log/key_text.h"

#include "src/util/memory.h"

#include <ctype.h>
#include <string.h>

enum {
    CHECK_SIZE = 4
};

static const char any_prefix[] = "replfs-key-";
static const char version_prefix[] = "replfs-key-1-";
static const char write_prefix[] = "replfs-key-1-write-";
static const char read_prefix[] = "replfs-key-1-read-";

struct fields {
    struct hash log;
    struct secret secret;
    uint8_t check[CHECK_SIZE];
};

static struct hash checksum(const struct fields *fields, const char *prefix)
{
    const struct slice part = slice_of(fields, offsetof(struct fields, check));

    return hash_parts(prefix, &part, 1);
}

void key_text_format(const struct key_text *key, struct buffer *out)
{
    const bool signs = key->secrets.can_sign;
    const char *prefix = signs ? write_prefix : read_prefix;
    const struct fields fields = {
        key->log, signs ? key->secrets.signing : key->secrets.reading, {0}};
    const struct hash check = checksum(&fields, prefix);

    buffer_print(out, "%s%s%s%s", prefix, hex_of(BYTES_OF(fields.log)).text,
                 hex_of(BYTES_OF(fields.secret)).text,
                 hex_of(slice_of(check.bytes, CHECK_SIZE)).text);
}

static int parse_compact(struct key_text *key, struct slice text, struct error *err)
{
    const bool signs = slice_starts_with(text, slice_text(write_prefix));
    const char *prefix = signs ? write_prefix : read_prefix;
    struct reader reader = reader_of(text);
    struct fields fields;

    if (!slice_starts_with(text, slice_text(any_prefix)))
        return error_set(err, EINVAL,
                         "this is not a log's key; 'replfs key export LOG' prints one");
    if (text.size > sizeof version_prefix && !slice_starts_with(text, slice_text(version_prefix)))
        return error_set(err, EPROTONOSUPPORT, "the key is from a later release; upgrade replfs");
    if (slice_equal(read_slice(&reader, strlen(prefix)), slice_text(prefix)) &&
        hex_parse(reader.rest, (uint8_t *)&fields, sizeof fields) &&
        memcmp(checksum(&fields, prefix).bytes, fields.check, CHECK_SIZE) == 0) {
        key->log = fields.log;
        key->secrets = signs ? secrets_from_signing(&fields.secret)
                             : (struct log_secrets){.can_read = true, .reading = fields.secret};
        return 0;
    }
    return error_set(err, EINVAL, "the key is cut short or mistyped; copy it again");
}

int key_text_parse(struct key_text *key, const char *text, struct error *err)
{
    static const char byte_order_mark[] = "\xef\xbb\xbf";
    struct buffer compact = {0};

    if (slice_starts_with(slice_text(text), slice_text(byte_order_mark)))
        text += strlen(byte_order_mark);
    for (; *text != '\0'; text++) {
        if (!isspace((unsigned char)*text))
            buffer_put_u8(&compact, (uint8_t)tolower((unsigned char)*text));
    }
    const int code = parse_compact(key, buffer_slice(&compact), err);
    buffer_free(&compact);
    return code;
}
