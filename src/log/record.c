#include "src/log/record.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum {
    ADDRESS_HASH_SIZE_MIN = 4
};

bool address_parse(const char *text, struct address *out)
{
    const size_t digits = strspn(text, "0123456789");

    *out = (struct address){0};
    for (size_t i = 0; i < digits; i++) {
        if (out->number > INT64_MAX / 10)
            return false;
        out->number = out->number * 10 + (uint64_t)(text[i] - '0');
    }
    if (digits == 0 || text[digits] != '-')
        return digits > 0 && text[digits] == '\0';

    const struct slice hex = slice_text(text + digits + 1);
    if (hex.size / 2 < ADDRESS_HASH_SIZE_MIN || hex.size / 2 > HASH_SIZE)
        return false;
    out->hash_size = (uint8_t)(hex.size / 2);
    return hex_parse(hex, out->hash.bytes, out->hash_size);
}

struct label address_format(const struct address *address)
{
    struct label label;

    snprintf(label.text, sizeof label.text, "%" PRIu64 "%s%.64s", address->number,
             address->hash_size > 0 ? "-" : "",
             hex_of(slice_of(address->hash.bytes, address->hash_size)).text);
    return label;
}

bool address_matches(const struct address *address, const struct hash *hash)
{
    return memcmp(address->hash.bytes, hash->bytes, address->hash_size) == 0;
}
