#include "src/util/units.h"

#include "src/util/env.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>
#include <time.h>

#include <cmocka.h>

struct example {
    const char *text;
    uint64_t value;
};

typedef int parser(const char *text, uint64_t *out, struct error *err);

static void expect_values(parser *parse, const struct example *example)
{
    for (; example->text != NULL; example++) {
        uint64_t value = 0;
        struct error err;
        if (parse(example->text, &value, &err) != 0)
            fail_msg("%s", err.text);
        assert_int_equal(value, example->value);
    }
}

static void expect_refusals(parser *parse, const char *const *text)
{
    for (; *text != NULL; text++) {
        uint64_t value = 77;
        struct error err;
        if (parse(*text, &value, &err) != EINVAL)
            fail_msg("'%s' was accepted", *text);
        assert_non_null(strstr(err.text, *text));
        assert_int_equal(value, 77);
    }
}

static int parse_one_to_ten(const char *text, uint64_t *out, struct error *err)
{
    return parse_number(text, 1, 10, out, err);
}

static int parse_time_ns(const char *text, uint64_t *out, struct error *err)
{
    return parse_time(text, (int64_t *)out, err);
}

static void numbers_are_digits_within_their_range(void **state UNUSED)
{
    expect_values(parse_one_to_ten, (struct example[]){{"1", 1}, {" 10\r\n", 10}, {"07", 7}, {0}});
    expect_refusals(parse_one_to_ten, (const char *[]){"", "0", "11", "-1", "+1", "1.0", "1 2",
                                                       "0x1", "18446744073709551617", NULL});
}

static void sizes_take_binary_and_decimal_units(void **state UNUSED)
{
    expect_values(parse_size, (struct example[]){{"0", 0},
                                                 {"4096", 4096},
                                                 {"10k", 10240},
                                                 {"10M", 10485760},
                                                 {" 10 mib ", 10485760},
                                                 {"10MB", 10000000},
                                                 {"1.5G", 1610612736},
                                                 {"0.5P", 562949953421312},
                                                 {0}});
    expect_refusals(parse_size, (const char *[]){"", "M", "-1", "1.5", "1.M", "10X", "1M1", "8192P",
                                                 "99999999999999999P", NULL});
}

static void durations_add_up_their_parts(void **state UNUSED)
{
    expect_values(parse_duration, (struct example[]){{"0", 0},
                                                     {"500ms", 500},
                                                     {"3S", 3000},
                                                     {"0.1s", 100},
                                                     {"0.0001s", 1},
                                                     {"1.5h", 5400000},
                                                     {"1h 30m", 5400000},
                                                     {"30d", 2592000000},
                                                     {"2w", 1209600000},
                                                     {0}});
    expect_refusals(parse_duration, (const char *[]){"", "5", "s", "-1s", "1h30", "3 parsecs",
                                                     "36526d", "36525d1ms", NULL});
}

static void printed_amounts_parse_back_exactly(void **state UNUSED)
{
    assert_string_equal(format_size(100 * MIB).text, "100M");
    assert_string_equal(format_duration(90000).text, "90s");
    for (uint64_t base = 0; base < 1100; base++) {
        static const uint64_t scales[] = {1, 1000, 1024, 60000, MIB, 86400000};
        for (size_t i = 0; i < COUNT_OF(scales); i++) {
            const uint64_t value = base * scales[i];
            expect_values(parse_size, (struct example[]){{format_size(value).text, value}, {0}});
            expect_values(parse_duration,
                          (struct example[]){{format_duration(value).text, value}, {0}});
        }
    }
}

static void yes_and_no_have_several_spellings(void **state UNUSED)
{
    bool value = false;

    assert_int_equal(parse_bool(" YES ", &value, NULL), 0);
    assert_true(value);
    assert_int_equal(parse_bool("off", &value, NULL), 0);
    assert_false(value);
    assert_int_equal(parse_bool("", &value, NULL), EINVAL);
    assert_int_equal(parse_bool("yess", &value, NULL), EINVAL);
}

static void times_honour_their_zone_or_are_local(void **state UNUSED)
{
    const uint64_t noon = UINT64_C(1709208000) * NS_PER_SECOND;

    setenv("TZ", "EAST-2", 1);
    tzset();
    expect_values(parse_time_ns, (struct example[]){{"2024-02-29T12:00:00Z", noon},
                                                    {"20240229t120000z", noon},
                                                    {"2024-02-29 17:30+05:30", noon},
                                                    {"2024-02-29T04-0800", noon},
                                                    {"2024-02-29T14:00", noon},
                                                    {"2024-02-29", noon - 50400 * NS_PER_SECOND},
                                                    {"2024-02-29T12:00:00,25Z", noon + 250000000},
                                                    {format_time(-1).text, UINT64_MAX},
                                                    {0}});
    assert_string_equal(format_time((int64_t)noon + 5).text, "2024-02-29T12:00:00.000000005Z");
    expect_refusals(parse_time_ns, (const char *[]){"", "monday", "2023-02-29", "2024-13-01",
                                                    "2024-1-1", "2024-02-29T", "2024-02-29T24:00",
                                                    "2024-02-29T12:00Zx", "9999-01-01", NULL});
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(numbers_are_digits_within_their_range),
        cmocka_unit_test(sizes_take_binary_and_decimal_units),
        cmocka_unit_test(durations_add_up_their_parts),
        cmocka_unit_test(printed_amounts_parse_back_exactly),
        cmocka_unit_test(yes_and_no_have_several_spellings),
        cmocka_unit_test(times_honour_their_zone_or_are_local),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
