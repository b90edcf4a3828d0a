/* Records against the thing that they compress: the exact set of writes that each has seen. */
#include "src/kv/record.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

enum {
    REPLICAS = 4,
    CLIENTS = 3,
    WRITES = 60,
};

/* A bit for each write. */
struct history {
    uint64_t known;
    uint64_t replaced;
};

struct replica {
    struct kv_record record;
    struct history history;
};

struct client {
    struct kv_context seen;
    uint64_t known;
};

static struct buffer encoded(const struct kv_record *record)
{
    struct buffer out = {0};

    kv_record_encode(record, (struct kv_choice){.budget = SIZE_MAX}, NULL, &out);
    return out;
}

static bool decodes(struct slice bytes)
{
    struct reader reader = reader_of(bytes);
    struct kv_record record;

    kv_record_decode(&record, &reader);
    kv_record_free(&record);
    return reader_done(&reader);
}

static void merge_by_wire(struct replica *to, const struct replica *from)
{
    struct buffer wire = encoded(&from->record);
    struct reader reader = reader_of(buffer_slice(&wire));
    struct kv_record record;

    kv_record_decode(&record, &reader);
    assert_true(reader_done(&reader));
    kv_record_merge(&to->record, &record);
    to->history.known |= from->history.known;
    to->history.replaced |= from->history.replaced;
    kv_record_free(&record);
    buffer_free(&wire);
}

static void check_versions(const struct replica *replica, uint64_t deletes)
{
    uint64_t held = 0;

    for (size_t i = 0; i < replica->record.count; i++)
        held |= UINT64_C(1) << replica->record.versions[i].value[0];
    assert_int_equal(held, replica->history.known & ~replica->history.replaced & ~deletes);
    assert_in_range(replica->record.clock.count, 0, REPLICAS);
}

static void run_history(unsigned seed)
{
    struct replica replicas[REPLICAS] = {0};
    struct client clients[CLIENTS] = {0};
    uint64_t deletes = 0;

    for (uint8_t write = 0; write < WRITES;) {
        const size_t at = (size_t)rand_r(&seed) % REPLICAS;
        struct replica *replica = &replicas[at];
        struct client *client = &clients[rand_r(&seed) % CLIENTS];
        const int action = rand_r(&seed) % 8;
        if (action < 3) {
            merge_by_wire(replica, &replicas[rand_r(&seed) % REPLICAS]);
        } else if (action < 5) {
            clock_merge(&client->seen.clock, &replica->record.clock);
            client->known |= replica->history.known;
        } else {
            const struct slice value = slice_of(&write, 1);
            kv_record_write(&replica->record, &client->seen, (struct dot){at, write + 1U},
                            rand_r(&seed), action == 7 ? NULL : &value);
            deletes |= (uint64_t)(action == 7) << write;
            replica->history.known |= client->known | UINT64_C(1) << write++;
            replica->history.replaced |= client->known;
        }
        check_versions(replica, deletes);
    }
    for (size_t i = 1; i < 2 * (size_t)REPLICAS; i++)
        merge_by_wire(&replicas[i % REPLICAS], &replicas[(i - 1) % REPLICAS]);
    for (size_t i = 1; i < REPLICAS; i++)
        assert_int_equal(kv_record_digest(&replicas[i].record, 0),
                         kv_record_digest(&replicas[0].record, 0));
    for (size_t i = 0; i < REPLICAS; i++)
        kv_record_free(&replicas[i].record);
    for (size_t i = 0; i < CLIENTS; i++)
        dots_free(&clients[i].seen.clock);
}

static void a_version_survives_exactly_until_a_write_has_seen_it(void **state UNUSED)
{
    for (unsigned seed = 1; seed <= 500; seed++)
        run_history(seed);
}

static void write_text(struct kv_record *record, const struct kv_context *seen, uint64_t actor,
                       int64_t now_ns, const char *text)
{
    const struct slice value = slice_text(text);

    kv_record_write(record, seen, (struct dot){actor, 1}, now_ns, &value);
}

static void a_later_put_is_shown_although_its_clock_is_behind(void **state UNUSED)
{
    struct kv_record record = {0};

    write_text(&record, &(struct kv_context){0}, 2, INT64_MAX, "first");
    write_text(&record, &(struct kv_context){0}, 1, -5, "second");
    assert_int_equal(record.count, 2);
    assert_memory_equal(record.versions[0].value, "second", 6);
    kv_record_free(&record);
}

static void pruning_keeps_the_actors_of_versions_and_of_later_writes(void **state UNUSED)
{
    struct kv_record swept = {0};
    struct kv_record record = {0};

    for (uint64_t actor = 1; actor <= KV_IDLE_ACTORS_MAX + 2; actor++) {
        assert_false(kv_record_untidy(&swept));
        write_text(&swept, NULL, actor, 1000, "v");
    }
    assert_true(kv_record_untidy(&swept));
    kv_record_merge(&record, &swept);
    kv_record_write(&record, &(struct kv_context){0}, (struct dot){1, 2}, 0, NULL);
    kv_record_prune(&record, &swept);
    assert_int_equal(record.clock.count, 2);
    assert_true(kv_record_reflects(&record, (struct kv_mark){{2, 1}, 2}));
    assert_false(kv_record_reflects(&record, (struct kv_mark){{99, 1}, record.rank + 1}));
    kv_record_free(&swept);
    kv_record_free(&record);
}

/* The example of docs/protocol/kv.md. */
static void the_encoding_is_as_documented(void **state UNUSED)
{
    struct kv_record record = {0};
    struct buffer hex = {0};

    write_text(&record, NULL, UINT64_C(0x0102030405060708), 5000, "milk");
    struct buffer wire = encoded(&record);
    text_put_hex(buffer_slice(&wire), &hex);
    assert_string_equal(buffer_text(&hex), "01"
                                           "01010203040506070801"
                                           "05"
                                           "00"
                                           "01"
                                           "010203040506070801"
                                           "00"
                                           "0000000000001388"
                                           "c90a103e926056db"
                                           "04"
                                           "02"
                                           "6d696c6b");
    buffer_free(&hex);
    buffer_free(&wire);
    kv_record_free(&record);
}

static void a_cut_record_or_a_changed_value_is_refused(void **state UNUSED)
{
    struct kv_record record = {0};

    write_text(&record, NULL, 1, 1000, "bread");
    write_text(&record, &(struct kv_context){0}, 2, 1000, "milk");
    struct buffer wire = encoded(&record);
    assert_true(decodes(buffer_slice(&wire)));
    for (size_t size = 0; size < wire.size; size++)
        assert_false(decodes(slice_of(wire.data, size)));
    wire.data[wire.size - 1] ^= 1;
    assert_false(decodes(buffer_slice(&wire)));
    buffer_free(&wire);
    kv_record_free(&record);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_version_survives_exactly_until_a_write_has_seen_it),
        cmocka_unit_test(a_later_put_is_shown_although_its_clock_is_behind),
        cmocka_unit_test(pruning_keeps_the_actors_of_versions_and_of_later_writes),
        cmocka_unit_test(the_encoding_is_as_documented),
        cmocka_unit_test(a_cut_record_or_a_changed_value_is_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
