/* The bytes of an update, which docs/protocol/queues.md gives too, and ids and marks. */
#include "src/queue/message.h"
#include "src/util/memory.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

static const char example_hex[] =
    "010102030405060708111213141516171802aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"
    "aaaaaaaaaaaaaaaaaaaabbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb"
    "bbbb01010103010503020700000000003b9aca00003701be8df5eae5b00368690a01ac0221222324"
    "25262728000000003b9aca0002844e3011b361b06800";

static struct buffer example(void)
{
    uint8_t owners[2 * KEY_SIZE];
    struct update update = {
        .head = {0x0102030405060708, 0x1112131415161718, slice_of(owners, sizeof owners), 1}};
    struct message messages[] = {
        {.number = 7, .id = {update.head.id, 7}, .time_ns = 1000000000, .body = slice_text("hi\n")},
        {.number = 8, .id = {0x2122232425262728, 300}, .time_ns = 1000000000, .mark = 2},
    };
    struct buffer bytes = {0};

    memset(owners, 0xaa, KEY_SIZE);
    memset(owners + KEY_SIZE, 0xbb, KEY_SIZE);
    number_runs_add(&update.finished, (struct number_run){1, 4});
    update_add_marking(&update, 5, 3);
    for (size_t i = 0; i < COUNT_OF(messages); i++) {
        messages[i].checksum = message_checksum(update.head.id, &messages[i]);
        update_add_message(&update, &messages[i]);
    }
    update_encode(&update, &bytes);
    update_free(&update);
    return bytes;
}

static int decode(struct slice bytes)
{
    struct update update;
    struct error err;
    const int code = update_decode(&update, bytes, &err);

    update_free(&update);
    return code;
}

static void an_update_has_the_documented_bytes_and_reads_back(void **state UNUSED)
{
    struct buffer bytes = example();
    struct buffer hex = {0};
    struct buffer again = {0};
    struct update update;

    for (size_t i = 0; i < bytes.size; i++)
        buffer_print(&hex, "%02x", bytes.data[i]);
    assert_string_equal(buffer_text(&hex), example_hex);
    assert_int_equal(update_decode(&update, buffer_slice(&bytes), NULL), 0);
    update_encode(&update, &again);
    assert_true(slice_equal(buffer_slice(&again), buffer_slice(&bytes)));
    update_free(&update);
    buffer_free(&again);
    buffer_free(&hex);
    buffer_free(&bytes);
}

static void an_update_that_is_cut_altered_or_newer_is_refused(void **state UNUSED)
{
    struct buffer bytes = example();
    uint8_t *body = memmem(bytes.data, bytes.size, "hi\n", 3);

    for (size_t size = 0; size < bytes.size; size++)
        assert_int_equal(decode(slice_of(bytes.data, size)), EBADMSG);
    body[0] ^= 1;
    assert_int_equal(decode(buffer_slice(&bytes)), EBADMSG);
    body[0] ^= 1;
    memset(memchr(bytes.data, 0xbb, bytes.size), 0xaa, KEY_SIZE);
    assert_int_equal(decode(buffer_slice(&bytes)), EBADMSG);
    bytes.data[0]++;
    assert_int_equal(decode(buffer_slice(&bytes)), EPROTONOSUPPORT);
    buffer_free(&bytes);
}

static void an_id_has_one_spelling(void **state UNUSED)
{
    static const char *const others[] = {"",
                                         "00000000000000ab-000000001",
                                         "ab-1",
                                         "00000000000000AB-0000000001",
                                         "00000000000000ab-00000000010",
                                         "00000000000000ab-+000000001"};
    const struct message_id id = {0xab, 1};
    struct message_id parsed;

    assert_string_equal(message_id_format(id).text, "00000000000000ab-0000000001");
    assert_true(message_id_parse(message_id_format(id).text, &parsed));
    assert_true(message_id_equal(parsed, id));
    for (size_t i = 0; i < COUNT_OF(others); i++)
        assert_false(message_id_parse(others[i], &parsed));
}

static void every_change_makes_a_mark_greater(void **state UNUSED)
{
    const uint64_t failed = mark_after_failure(0, 2);
    const uint64_t dead = mark_after_failure(failed, 2);
    const uint64_t revived = mark_revived(dead);

    assert_true(0 < failed && failed < dead && dead < revived && revived < mark_buried(revived));
    assert_true(mark_attempts(failed) == 1 && !mark_is_dead(failed));
    assert_true(mark_attempts(dead) == 2 && mark_is_dead(dead));
    assert_true(mark_attempts(revived) == 0 && !mark_is_dead(revived));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_update_has_the_documented_bytes_and_reads_back),
        cmocka_unit_test(an_update_that_is_cut_altered_or_newer_is_refused),
        cmocka_unit_test(an_id_has_one_spelling),
        cmocka_unit_test(every_change_makes_a_mark_greater),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
