#include "src/util/text.h"

#include "src/util/memory.h"

#include <assert.h>
#include <ctype.h>
#include <string.h>

/* The length of the printable character at the start of `text`, or 0 if there is none. */
static size_t printable_length(struct slice text)
{
    static const uint32_t smallest[] = {0, 0, 0xa0, 0x800, 0x10000};
    const uint8_t lead = text.data[0];

    if (lead < 0x80)
        return lead >= 0x20 && lead != 0x7f;
    if (lead < 0xc0 || lead >= 0xf8)
        return 0;
    const size_t length = 2U + (lead >= 0xe0) + (lead >= 0xf0);
    if (length > text.size)
        return 0;
    uint32_t point = lead & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((text.data[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (text.data[i] & 0x3fU);
    }
    const bool surrogate = point >= 0xd800 && point <= 0xdfff;
    const bool reorders =
        (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
    return point >= smallest[length] && point <= 0x10ffff && !surrogate && !reorders ? length : 0;
}

static void escape(struct slice raw, bool percent_too, struct buffer *out)
{
    for (size_t at = 0; at < raw.size;) {
        const size_t length = printable_length(slice_part(raw, at, raw.size - at));
        if (length == 0 || (percent_too && raw.data[at] == '%')) {
            buffer_print(out, "%%%02X", raw.data[at++]);
        } else {
            buffer_put(out, raw.data + at, length);
            at += length;
        }
    }
}

void text_escape(struct slice raw, struct buffer *out)
{
    escape(raw, true, out);
}

bool text_unescape(struct slice escaped, struct buffer *out)
{
    struct reader reader = reader_of(escaped);

    while (reader_more(&reader)) {
        uint8_t byte = read_u8(&reader);
        if (byte == '%' && !hex_parse(read_slice(&reader, 2), &byte, 1))
            return false;
        buffer_put_u8(out, byte);
    }
    return true;
}

char *text_unescaped(struct slice escaped)
{
    struct buffer text = {0};

    if (!text_unescape(escaped, &text) || strlen(buffer_text(&text)) != text.size)
        buffer_free(&text);
    return (char *)text.data;
}

struct shown_name shown(const char *name)
{
    struct buffer escaped = {0};
    struct shown_name result;

    text_escape(slice_of(name, strnlen(name, NAME_SIZE_MAX)), &escaped);
    memcpy(result.text, buffer_text(&escaped), escaped.size + 1);
    buffer_free(&escaped);
    return result;
}

static json_t *json_escaped(const char *text, bool percent_too)
{
    struct buffer escaped = {0};

    escape(slice_text(text), percent_too, &escaped);
    json_t *string = must_exist(json_string(buffer_text(&escaped)));
    buffer_free(&escaped);
    return string;
}

json_t *json_name(const char *name)
{
    return json_escaped(name, true);
}

json_t *json_sentence(const char *text)
{
    return json_escaped(text, false);
}

json_t *json_count(uint64_t count)
{
    return must_exist(json_integer((json_int_t)MIN(count, INT64_MAX)));
}

void json_add_count(json_t *object, const char *key, uint64_t count)
{
    const uint64_t before = (uint64_t)json_integer_value(json_object_get(object, key));

    json_object_set_new(object, key, json_count(before + count));
}

struct label hex_of(struct slice bytes)
{
    static const char digits[] = "0123456789abcdef";
    struct label label = {{0}};

    assert(bytes.size * 2 < sizeof label.text);
    for (size_t i = 0; i < bytes.size; i++) {
        label.text[i * 2] = digits[bytes.data[i] >> 4];
        label.text[i * 2 + 1] = digits[bytes.data[i] & 15];
    }
    return label;
}

void text_put_hex(struct slice bytes, struct buffer *out)
{
    const size_t step = sizeof(struct label) / 2 - 1;

    for (size_t at = 0; at < bytes.size; at += step)
        buffer_put_slice(
            out, slice_text(hex_of(slice_part(bytes, at, MIN(step, bytes.size - at))).text));
}

static uint8_t hex_digit(uint8_t digit)
{
    return (uint8_t)(isdigit(digit) ? digit - '0' : tolower(digit) - 'a' + 10);
}

bool hex_parse(struct slice hex, uint8_t *out, size_t size)
{
    if (hex.size != size * 2)
        return false;
    for (size_t i = 0; i < size; i++) {
        if (!isxdigit(hex.data[i * 2]) || !isxdigit(hex.data[i * 2 + 1]))
            return false;
        out[i] = (uint8_t)(hex_digit(hex.data[i * 2]) << 4 | hex_digit(hex.data[i * 2 + 1]));
    }
    return true;
}

struct slice text_trim(struct slice text)
{
    while (text.size > 0 && isspace(text.data[0]))
        text = slice_part(text, 1, text.size - 1);
    while (text.size > 0 && isspace(text.data[text.size - 1]))
        text.size--;
    return text;
}

int name_check(struct slice name, struct error *err)
{
    if (name.size > NAME_SIZE_MAX)
        return error_set(err, ENAMETOOLONG, "a name holds at most %d bytes", NAME_SIZE_MAX);
    if (name.size == 0 || slice_equal(name, slice_text(".")) || slice_equal(name, slice_text("..")))
        return error_set(err, EINVAL, "a name cannot be empty, '.' or '..'");
    if (memchr(name.data, '/', name.size) != NULL || memchr(name.data, '\0', name.size) != NULL)
        return error_set(err, EINVAL, "a name cannot hold '/' or a NUL byte");
    return 0;
}
