#include "src/util/units.h"

#include "src/util/env.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <time.h>

#define SECOND_MS UINT64_C(1000)
#define MINUTE_MS (60 * SECOND_MS)
#define HOUR_MS (60 * MINUTE_MS)
#define DAY_MS (24 * HOUR_MS)
#define DURATION_MS_MAX (36525 * DAY_MS)
#define BILLION UINT64_C(1000000000)

struct unit {
    const char *name;
    uint64_t scale;
};

/* In each table the names that are printed come first, largest first. */
static const struct unit size_units[] = {
    {"P", UINT64_C(1) << 50},
    {"T", UINT64_C(1) << 40},
    {"G", UINT64_C(1) << 30},
    {"M", UINT64_C(1) << 20},
    {"K", UINT64_C(1) << 10},
    {"", 1},
    {"PiB", UINT64_C(1) << 50},
    {"TiB", UINT64_C(1) << 40},
    {"GiB", UINT64_C(1) << 30},
    {"MiB", UINT64_C(1) << 20},
    {"KiB", UINT64_C(1) << 10},
    {"B", 1},
    {"PB", BILLION * 1000000},
    {"TB", BILLION * 1000},
    {"GB", BILLION},
    {"MB", 1000000},
    {"KB", 1000},
    {NULL, 0},
};

static const struct unit duration_units[] = {
    {"d", DAY_MS},     {"h", HOUR_MS},     {"m", MINUTE_MS},   {"s", SECOND_MS}, {"ms", 1},
    {"w", 7 * DAY_MS}, {"min", MINUTE_MS}, {"sec", SECOND_MS}, {NULL, 0},
};

static struct reader reader_of_text(const char *text)
{
    return reader_of(text_trim(slice_text(text)));
}

static struct slice read_while(struct reader *reader, int (*wanted)(int))
{
    size_t size = 0;

    while (size < reader->rest.size && wanted(reader->rest.data[size]))
        size++;
    return read_slice(reader, size);
}

/* Takes the next character if it is one of `choices`, and returns it, or else 0. */
static uint8_t read_one_of(struct reader *reader, const char *choices)
{
    if (!reader_more(reader) || strchr(choices, reader->rest.data[0]) == NULL)
        return 0;
    return read_u8(reader);
}

static bool word_is(struct slice word, const char *name)
{
    return word.size == strlen(name) &&
           (word.size == 0 || strncasecmp((const char *)word.data, name, word.size) == 0);
}

static uint64_t value_of_digits(struct reader *reader, struct slice digits)
{
    uint64_t value = 0;

    reader_require(reader, digits.size > 0);
    for (size_t i = 0; i < digits.size; i++) {
        reader_require(reader, isdigit(digits.data[i]) &&
                                   !__builtin_mul_overflow(value, 10, &value) &&
                                   !__builtin_add_overflow(value, digits.data[i] - '0', &value));
    }
    return value;
}

static uint64_t read_decimal(struct reader *reader)
{
    return value_of_digits(reader, read_while(reader, isdigit));
}

/* The digits after a decimal point, in billionths. */
static uint64_t read_fraction(struct reader *reader)
{
    const struct slice digits = read_while(reader, isdigit);
    uint64_t billionths = 0;

    reader_require(reader, digits.size > 0);
    for (size_t i = 0; i < 9; i++)
        billionths = billionths * 10 + (i < digits.size ? (uint64_t)(digits.data[i] - '0') : 0);
    return billionths;
}

/* A number and its unit, rounded up so that a small amount never becomes 0. */
static uint64_t read_quantity(struct reader *reader, const struct unit *unit)
{
    const uint64_t whole = read_decimal(reader);
    const uint64_t billionths = read_one_of(reader, ".") ? read_fraction(reader) : 0;
    uint64_t total = 0;

    read_while(reader, isblank);
    const struct slice name = read_while(reader, isalpha);
    while (unit->name != NULL && !word_is(name, unit->name))
        unit++;
    const uint64_t part = unit->scale / BILLION * billionths +
                          (unit->scale % BILLION * billionths + BILLION - 1) / BILLION;
    reader_require(reader, unit->name != NULL && (billionths == 0 || unit->scale > 1) &&
                               !__builtin_mul_overflow(whole, unit->scale, &total) &&
                               !__builtin_add_overflow(total, part, &total));
    return total;
}

int parse_number(const char *text, uint64_t min, uint64_t max, uint64_t *out, struct error *err)
{
    struct reader reader = reader_of_text(text);
    const uint64_t value = read_decimal(&reader);

    if (!reader_done(&reader) || value < min || value > max)
        return error_set(err, EINVAL, "'%.80s' is not a whole number from %" PRIu64 " to %" PRIu64,
                         shown(text).text, min, max);
    *out = value;
    return 0;
}

int parse_size(const char *text, uint64_t *bytes, struct error *err)
{
    struct reader reader = reader_of_text(text);
    const uint64_t value = read_quantity(&reader, size_units);

    if (!reader_done(&reader) || value > INT64_MAX)
        return error_set(err, EINVAL, "'%.80s' is not a size, such as 4096, 10M or 1.5GiB",
                         shown(text).text);
    *bytes = value;
    return 0;
}

int parse_duration(const char *text, uint64_t *ms, struct error *err)
{
    struct reader reader = reader_of_text(text);
    uint64_t total = 0;

    if (!word_is(reader.rest, "0")) {
        do {
            const uint64_t part = read_quantity(&reader, duration_units);
            reader_require(&reader, part <= DURATION_MS_MAX - total);
            total += part;
            read_while(&reader, isblank);
        } while (reader_more(&reader));
    }
    if (reader.failed)
        return error_set(err, EINVAL,
                         "'%.80s' is not a duration of up to 100 years, such as 500ms, 3s, 1h30m "
                         "or 30d",
                         shown(text).text);
    *ms = total;
    return 0;
}

int parse_bool(const char *text, bool *out, struct error *err)
{
    static const char *const words[] = {"no", "yes", "false", "true", "off", "on", "0", "1"};

    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (word_is(text_trim(slice_text(text)), words[i])) {
            *out = i % 2 == 1;
            return 0;
        }
    }
    return error_set(err, EINVAL, "'%.80s' is neither yes nor no", shown(text).text);
}

static int read_field(struct reader *reader, size_t digits, uint64_t min, uint64_t max)
{
    const uint64_t value = value_of_digits(reader, read_slice(reader, digits));

    reader_require(reader, value >= min && value <= max);
    return reader->failed ? (int)min : (int)value;
}

static bool digit_follows(const struct reader *reader)
{
    return reader_more(reader) && isdigit(reader->rest.data[0]);
}

/* A later field of a time, with or without its colon; 0 if it is left out. */
static int read_sixtieths(struct reader *reader, uint64_t max)
{
    return read_one_of(reader, ":") || digit_follows(reader) ? read_field(reader, 2, 0, max) : 0;
}

static struct tm read_date(struct reader *reader)
{
    struct tm date = {.tm_year = read_field(reader, 4, 1, 9999) - 1900};

    read_one_of(reader, "-");
    date.tm_mon = read_field(reader, 2, 1, 12) - 1;
    read_one_of(reader, "-");
    date.tm_mday = read_field(reader, 2, 1, 31);

    /* timegm would take February 30 for a day in March. */
    struct tm normal = date;
    timegm(&normal);
    reader_require(reader, normal.tm_mday == date.tm_mday);
    return date;
}

/* Reads the zone, if any, and returns the seconds since 1970 of `time` in it. */
static int64_t read_zone(struct reader *reader, struct tm *time)
{
    if (read_one_of(reader, "Zz"))
        return timegm(time);
    const uint8_t sign = read_one_of(reader, "+-");
    if (sign == 0) {
        time->tm_isdst = -1;
        return mktime(time);
    }
    const int64_t hours = read_field(reader, 2, 0, 23);
    const int64_t offset = (hours * 60 + read_sixtieths(reader, 59)) * 60;
    return timegm(time) + (sign == '+' ? -offset : offset);
}

int parse_time(const char *text, int64_t *wall_ns, struct error *err)
{
    struct reader reader = reader_of_text(text);
    struct tm time = read_date(&reader);
    uint64_t fraction_ns = 0;
    int64_t total_ns = 0;

    if (read_one_of(&reader, "Tt ")) {
        time.tm_hour = read_field(&reader, 2, 0, 23);
        time.tm_min = read_sixtieths(&reader, 59);
        time.tm_sec = read_sixtieths(&reader, 60);
        if (read_one_of(&reader, ".,"))
            fraction_ns = read_fraction(&reader);
    }
    const int64_t seconds = read_zone(&reader, &time);
    if (!reader_done(&reader) || __builtin_mul_overflow(seconds, NS_PER_SECOND, &total_ns) ||
        __builtin_add_overflow(total_ns, fraction_ns, &total_ns))
        return error_set(err, EINVAL,
                         "'%.80s' is not an ISO 8601 time from 1678 to 2261, such as 2030-01-31 or "
                         "2030-01-31T08:00:00Z",
                         shown(text).text);
    *wall_ns = total_ns;
    return 0;
}

static struct label format_quantity(uint64_t value, const struct unit *unit)
{
    struct label label = {"0"};

    while (value % unit->scale != 0)
        unit++;
    if (value > 0)
        snprintf(label.text, sizeof label.text, "%" PRIu64 "%s", value / unit->scale, unit->name);
    return label;
}

struct label format_size(uint64_t bytes)
{
    return format_quantity(bytes, size_units);
}

struct label format_duration(uint64_t ms)
{
    return format_quantity(ms, duration_units);
}

struct label format_time(int64_t wall_ns)
{
    const int64_t rest_ns = wall_ns % NS_PER_SECOND;
    const time_t seconds = wall_ns / NS_PER_SECOND - (rest_ns < 0);
    struct label label;
    struct tm time;

    gmtime_r(&seconds, &time);
    const size_t size = strftime(label.text, sizeof label.text, "%Y-%m-%dT%H:%M:%S", &time);
    snprintf(label.text + size, sizeof label.text - size, ".%09" PRId64 "Z",
             rest_ns < 0 ? rest_ns + NS_PER_SECOND : rest_ns);
    return label;
}
