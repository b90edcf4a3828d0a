#include "src/cluster/policy.h"

#include "src/util/memory.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

static struct policy policy_with(enum directory_kind kind, const char *const *assignments)
{
    struct policy policy = policy_default(kind);
    struct error err;

    for (; *assignments != NULL; assignments++) {
        if (policy_set(&policy, kind, true, *assignments, &err) != 0)
            fail_msg("%s", err.text);
    }
    return policy;
}

#define POLICY(kind, ...) policy_with(kind, (const char *[]){__VA_ARGS__, NULL})

static void expect_printed(struct policy policy, enum directory_kind kind, const char *expected)
{
    struct buffer text = {0};

    policy_print(&policy, kind, &text);
    assert_string_equal(buffer_text(&text), expected);
    buffer_free(&text);
}

static void expect_refusal(enum directory_kind kind, const char *assignment, const char *hint)
{
    const struct policy before = policy_default(kind);
    struct policy policy = before;
    struct error err;

    assert_int_equal(policy_set(&policy, kind, false, assignment, &err), EINVAL);
    if (strstr(err.text, hint) == NULL)
        fail_msg("'%s' lacks '%s'", err.text, hint);
    assert_memory_equal(&policy, &before, sizeof policy);
}

static void each_kind_has_its_documented_defaults(void **state UNUSED)
{
    expect_printed(policy_default(DIRECTORY_LOG), DIRECTORY_LOG,
                   "replicas: 3\nacks: 1\nreads: 1\nretain-age: none\nretain-bytes: none\n"
                   "writer-keeps: none\nencrypt: no\n");
    expect_printed(policy_default(DIRECTORY_KV), DIRECTORY_KV, "replicas: 3\nacks: 2\nreads: 2\n");
    expect_printed(policy_default(DIRECTORY_QUEUE), DIRECTORY_QUEUE,
                   "failures: auto\nmin-rtt: 0\nlease: 30s\nmax-attempts: 10\n"
                   "max-messages: 10000000\n");
}

static void settings_are_read_as_typed(void **state UNUSED)
{
    expect_printed(POLICY(DIRECTORY_LOG, " Replicas = ALL ", "acks=majority", "reads=2",
                          "retain-age=720h", "retain-bytes=1G", "retain-bytes=none",
                          "writer-keeps=65535", "encrypt=on"),
                   DIRECTORY_LOG,
                   "replicas: all\nacks: majority\nreads: 2\nretain-age: 30d\nretain-bytes: none\n"
                   "writer-keeps: 65535\nencrypt: yes\n");
}

static void a_bad_setting_changes_nothing_and_names_the_fix(void **state UNUSED)
{
    expect_refusal(DIRECTORY_LOG, "replica=3", "one of replicas, acks");
    expect_refusal(DIRECTORY_LOG, "replicas", "KEY=VALUE");
    expect_refusal(DIRECTORY_LOG, "replicas=0", "from 1 to 1024 or 'all'");
    expect_refusal(DIRECTORY_LOG, "replicas=majority", "or 'all'");
    expect_refusal(DIRECTORY_LOG, "acks=65535", "'majority'");
    expect_refusal(DIRECTORY_LOG, "retain-age=0", "at least 1ms, or none");
    expect_refusal(DIRECTORY_LOG, "retain-age=30", "30d");
    expect_refusal(DIRECTORY_LOG, "encrypt=yes", "replfs create");
    expect_refusal(DIRECTORY_KV, "lease=1s", "key-value store");
    expect_refusal(DIRECTORY_QUEUE, "failures=16", "0 to 15");
}

static void a_quorum_may_not_exceed_the_replicas(void **state UNUSED)
{
    const struct policy too_many = POLICY(DIRECTORY_LOG, "acks=4");
    const struct policy everywhere = POLICY(DIRECTORY_LOG, "acks=4", "replicas=all", "reads=all");
    const struct policy single = POLICY(DIRECTORY_KV, "replicas=1");

    assert_int_equal(policy_check(&too_many, DIRECTORY_LOG, NULL), EINVAL);
    assert_int_equal(policy_check(&everywhere, DIRECTORY_LOG, NULL), 0);
    assert_int_equal(policy_check(&single, DIRECTORY_KV, NULL), 0);
}

static void quorums_are_capped_by_the_holders(void **state UNUSED)
{
    assert_int_equal(quorum_size(2, 1), 1);
    assert_int_equal(quorum_size(2, 3), 2);
    assert_int_equal(quorum_size(QUORUM_MAJORITY, 4), 3);
    assert_int_equal(quorum_size(QUORUM_MAJORITY, 5), 3);
    assert_int_equal(quorum_size(QUORUM_ALL, 7), 7);
    assert_int_equal(quorum_size(QUORUM_ALL, 0), 1);
}

static void the_encoding_is_as_specified(void **state UNUSED)
{
    static const uint8_t expected[] = {5, 1, 0xff, 0xff, 3, 2, 2, 3, 1, 5, 0x80, 8, 7, 0};
    const struct policy policy = POLICY(DIRECTORY_LOG, "replicas=all", "acks=2", "retain-bytes=1K");
    struct reader reader = reader_of(slice_of(expected, sizeof expected));
    struct buffer encoded = {0};
    struct policy decoded;

    policy_encode(&policy, DIRECTORY_LOG, &encoded);
    assert_true(slice_equal(buffer_slice(&encoded), reader.rest));
    policy_decode(&decoded, DIRECTORY_LOG, &reader);
    assert_true(reader_done(&reader));
    assert_memory_equal(&decoded, &policy, sizeof policy);
    buffer_free(&encoded);
}

static bool decodes(const char *bytes, size_t size)
{
    struct reader reader = reader_of(slice_of(bytes, size));
    struct policy policy;

    policy_decode(&policy, DIRECTORY_LOG, &reader);
    return reader_done(&reader);
}

static void decoding_skips_later_fields_and_refuses_bad_values(void **state UNUSED)
{
    assert_true(decodes("\2\1\5\x40\7", 5));
    assert_false(decodes("\1\1\0", 3));
    assert_false(decodes("\1\7\2", 3));
    assert_false(decodes("\2\1\5\1\5", 5));
    assert_false(decodes("\2\1\5", 3));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_kind_has_its_documented_defaults),
        cmocka_unit_test(settings_are_read_as_typed),
        cmocka_unit_test(a_bad_setting_changes_nothing_and_names_the_fix),
        cmocka_unit_test(a_quorum_may_not_exceed_the_replicas),
        cmocka_unit_test(quorums_are_capped_by_the_holders),
        cmocka_unit_test(the_encoding_is_as_specified),
        cmocka_unit_test(decoding_skips_later_fields_and_refuses_bad_values),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
