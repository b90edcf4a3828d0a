#include "src/cluster/token.h"

#include "src/cluster/private.h"

#include <ctype.h>
#include <string.h>

#define TOKEN_PREFIX "replfs"

enum {
    TOKEN_FORMAT = '1',
    CHECKSUM_SIZE = 4,
    TOKEN_SIZE_MAX = 4096,
};

static const char base32_digits[] = "abcdefghijklmnopqrstuvwxyz234567";

static void base32_encode(struct slice bytes, struct buffer *out)
{
    for (size_t bit = 0; bit < bytes.size * 8; bit += 5) {
        const size_t at = bit / 8;
        const unsigned pair =
            (unsigned)bytes.data[at] << 8 | (at + 1 < bytes.size ? bytes.data[at + 1] : 0U);
        buffer_put_u8(out, (uint8_t)base32_digits[pair >> (11 - bit % 8) & 31]);
    }
}

static bool base32_decode(struct slice text, struct buffer *out)
{
    unsigned pending = 0;
    unsigned pending_bits = 0;

    for (size_t i = 0; i < text.size; i++) {
        const char *digit = strchr(base32_digits, text.data[i]);
        if (digit == NULL)
            return false;
        pending = pending << 5 | (unsigned)(digit - base32_digits);
        pending_bits += 5;
        if (pending_bits >= 8) {
            pending_bits -= 8;
            buffer_put_u8(out, (uint8_t)(pending >> pending_bits));
            pending &= (1U << pending_bits) - 1;
        }
    }
    return pending == 0 && pending_bits < 5;
}

static struct hash checksum_of(struct slice content)
{
    return hash_parts("replfs invitation token", &content, 1);
}

void invitation_token_format(const struct invitation_token *token, struct buffer *out)
{
    struct buffer content = {0};

    buffer_put_sized(&content, slice_text(token->address));
    buffer_put_slice(&content, BYTES_OF(token->inviter));
    buffer_put(&content, token->secret, sizeof token->secret);
    const struct hash checksum = checksum_of(buffer_slice(&content));
    buffer_put(&content, checksum.bytes, CHECKSUM_SIZE);
    buffer_print(out, "%s%c", TOKEN_PREFIX, TOKEN_FORMAT);
    base32_encode(buffer_slice(&content), out);
    buffer_free(&content);
}

static bool read_content(struct invitation_token *token, struct slice content)
{
    struct reader reader = reader_of(content);
    const size_t address_size = (size_t)read_bounded(&reader, ADDRESS_SIZE_MAX);

    *token = (struct invitation_token){0};
    read_into(&reader, token->address, address_size);
    read_into(&reader, token->inviter.bytes, KEY_SIZE);
    read_into(&reader, token->secret, sizeof token->secret);
    const struct slice given = read_slice(&reader, CHECKSUM_SIZE);
    if (!reader_done(&reader))
        return false;
    const struct hash checksum = checksum_of(slice_part(content, 0, content.size - CHECKSUM_SIZE));
    return slice_equal(given, slice_of(checksum.bytes, CHECKSUM_SIZE)) && address_size > 0 &&
           address_valid(slice_of(token->address, address_size));
}

int invitation_token_parse(struct invitation_token *token, const char *text, struct error *err)
{
    struct buffer clean = {0};
    struct buffer content = {0};
    int code = 0;

    for (const char *at = text; *at != '\0' && clean.size < TOKEN_SIZE_MAX; at++) {
        const uint8_t byte = (uint8_t)*at;
        if (byte < 0x80 && !isspace(byte) && strchr("'\"`", byte) == NULL)
            buffer_put_u8(&clean, (uint8_t)tolower(byte));
    }
    struct reader reader = reader_of(buffer_slice(&clean));
    const struct slice prefix = read_slice(&reader, strlen(TOKEN_PREFIX));
    const uint8_t format = read_u8(&reader);
    if (!slice_equal(prefix, slice_text(TOKEN_PREFIX)) || !isdigit(format))
        code = error_set(err, EINVAL,
                         "that is not an invitation token; run 'replfs invite' on a member to get "
                         "one");
    else if (format > TOKEN_FORMAT)
        code = error_set(err, EPROTONOSUPPORT,
                         "the invitation token is from a newer release; upgrade this node");
    else if (format != TOKEN_FORMAT || !base32_decode(reader.rest, &content) ||
             !read_content(token, buffer_slice(&content)))
        code = error_set(err, EINVAL,
                         "the invitation token is cut short or mistyped; copy all of it again");
    buffer_free(&clean);
    buffer_free(&content);
    return code;
}
