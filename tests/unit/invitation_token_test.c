#include "src/cluster/token.h"

#include <ctype.h>
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

static const char specified[] = "replfs1byytsmrogaxdelrxhi3timbqceirceirceirceirceirceirceirceircei"
                                "rceirceirceirceiseirceirceirceirceirceircf4b5gyva";

static struct invitation_token example(const char *address)
{
    struct invitation_token token = {0};

    memcpy(token.address, address, strlen(address) + 1);
    memset(token.inviter.bytes, 0x11, KEY_SIZE);
    memset(token.secret, 0x22, sizeof token.secret);
    return token;
}

static void expect_parsed(const char *text, struct invitation_token expected)
{
    struct invitation_token parsed;

    assert_int_equal(invitation_token_parse(&parsed, text, NULL), 0);
    assert_memory_equal(&parsed, &expected, sizeof parsed);
}

static void a_token_is_as_specified(void **state UNUSED)
{
    const struct invitation_token token = example("192.0.2.7:7400");
    struct buffer text = {0};

    invitation_token_format(&token, &text);
    assert_string_equal(buffer_text(&text), specified);
    buffer_free(&text);
}

static void addresses_of_every_length_survive(void **state UNUSED)
{
    char address[ADDRESS_SIZE_MAX + 1] = "[::1]:7";

    for (size_t size = strlen(address); size < ADDRESS_SIZE_MAX; size++) {
        struct buffer text = {0};
        address[size] = '0';
        const struct invitation_token token = example(address);
        invitation_token_format(&token, &text);
        expect_parsed(buffer_text(&text), token);
        buffer_free(&text);
    }
}

static void pasting_does_no_harm(void **state UNUSED)
{
    struct buffer text = {0};

    buffer_print(&text, "\xef\xbb\xbf \"");
    for (size_t i = 0; specified[i] != '\0'; i++)
        buffer_print(&text, "%c%s", toupper(specified[i]), i % 20 == 3 ? "\r\n\t\xc2\xa0" : "");
    buffer_print(&text, "\"\n");
    expect_parsed(buffer_text(&text), example("192.0.2.7:7400"));
    buffer_free(&text);
}

static void every_cut_and_every_wrong_letter_is_noticed(void **state UNUSED)
{
    struct invitation_token parsed;
    char text[sizeof specified];

    for (size_t at = 0; at < strlen(specified); at++) {
        for (const char *wrong = "abcdefghijklmnopqrstuvwxyz0123456789-";; wrong++) {
            memcpy(text, specified, sizeof text);
            text[at] = *wrong;
            assert_int_equal(invitation_token_parse(&parsed, text, NULL) == 0,
                             *wrong == specified[at]);
            if (*wrong == '\0')
                break;
        }
    }
}

static void refusals_say_what_is_wrong(void **state UNUSED)
{
    const struct invitation_token hostile = example("host/path?:80");
    struct invitation_token parsed;
    struct buffer text = {0};
    struct error err;

    assert_int_equal(invitation_token_parse(&parsed, "192.0.2.7:7400", &err), EINVAL);
    assert_non_null(strstr(err.text, "replfs invite"));
    assert_int_equal(invitation_token_parse(&parsed, "replfs2abc", &err), EPROTONOSUPPORT);
    invitation_token_format(&hostile, &text);
    assert_int_equal(invitation_token_parse(&parsed, buffer_text(&text), &err), EINVAL);
    buffer_free(&text);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_token_is_as_specified),
        cmocka_unit_test(addresses_of_every_length_survive),
        cmocka_unit_test(pasting_does_no_harm),
        cmocka_unit_test(every_cut_and_every_wrong_letter_is_noticed),
        cmocka_unit_test(refusals_say_what_is_wrong),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
