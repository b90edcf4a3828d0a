/* Damage that page checksums cannot see, such as a flip in memory before a write, and bundles that
 * somebody has edited and framed again. Record N of the log is alone in a batch. */
#include "tests/sim/sim.h"

#include "src/bundle/bundle.h"
#include "src/log/append.h"
#include "src/log/ingest.h"
#include "src/node/directory.h"
#include "src/store/connection.h"
#include "src/store/store.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include <cmocka.h>

enum {
    RECORDS = 9
};

static struct sim *sim;

static void append(unsigned number)
{
    char text[32];
    struct posted posted;
    struct sim_wait wait;

    snprintf(text, sizeof text, "record %u\n", number);
    log_post(log_find(sim->nodes[0]->node, "door"),
             &(struct posting){.path = "events", .body = slice_text(text)}, &posted,
             sim_completion(&wait));
    sim_succeed(sim, &wait);
}

static void start(size_t nodes)
{
    const struct policy policy = policy_default(DIRECTORY_LOG);
    struct sim_wait wait;

    sim = sim_new(1);
    sim_cluster(sim, nodes);
    log_directory.create(sim->nodes[0]->node, "door", &policy, sim_completion(&wait));
    sim_succeed(sim, &wait);
    for (unsigned number = 1; number <= RECORDS; number++)
        append(number);
    sim_run(sim, 2000);
}

static int stop(void **state UNUSED)
{
    sim_free(sim);
    return 0;
}

static void damage(size_t node, const char *change, unsigned number)
{
    struct sql *sql = store_reader(sim->nodes[node]->data);
    char script[200];

    snprintf(script, sizeof script,
             "UPDATE batches SET %s WHERE instr(body, CAST('record %u' AS BLOB))", change, number);
    assert_int_equal(sql_script(sql, script, NULL), 0);
    assert_int_equal(sql_changes(sql), 1);
}

static void assert_json(json_t *value, const char *expected)
{
    char *text = json_dumps(value, JSON_COMPACT | JSON_ENCODE_ANY);

    assert_string_equal(text, expected);
    free(text);
}

/* `damage` is each sentence up to its colon, with a semicolon after it. */
static void assert_verifies(size_t node, bool repair, unsigned checked, unsigned repaired,
                            const char *expected)
{
    json_t *result = json_pack("{s:i, s:i, s:[]}", "checked", 0, "repaired", 0, "damage");
    struct buffer cursor = {0};
    struct buffer found = {0};
    struct sim_wait wait;

    do {
        log_directory.verify_step(sim->nodes[node]->node, "door", repair, &cursor, result,
                                  sim_completion(&wait));
        sim_succeed(sim, &wait);
    } while (cursor.size > 0);
    const json_t *sentences = json_object_get(result, "damage");
    for (size_t i = 0; i < json_array_size(sentences); i++) {
        const char *sentence = json_string_value(json_array_get(sentences, i));
        buffer_print(&found, "%.*s;", (int)strcspn(sentence, ":"), sentence);
    }
    assert_string_equal(buffer_text(&found), expected);
    assert_int_equal(json_integer_value(json_object_get(result, "checked")), checked);
    assert_int_equal(json_integer_value(json_object_get(result, "repaired")), repaired);
    json_decref(result);
    buffer_free(&cursor);
    buffer_free(&found);
}

static void verify_names_a_damaged_batch_and_a_replica_replaces_it(void **state UNUSED)
{
    start(2);
    assert_verifies(1, false, RECORDS, 0, "");
    damage(1, "body = zeroblob(length(body))", 4);
    assert_verifies(1, false, RECORDS - 1, 0, "damage in record 4;");
    assert_verifies(1, false, RECORDS, 0, "");
}

static void repair_mends_the_first_and_the_newest_batch_of_a_writer(void **state UNUSED)
{
    start(2);
    damage(0, "stub = zeroblob(length(stub))", 1);
    damage(0, "hash = zeroblob(32)", RECORDS);
    assert_verifies(0, true, RECORDS - 2, 2, "");
    append(RECORDS + 1);
    assert_verifies(0, false, RECORDS + 1, 0, "");
}

static void with_no_copy_left_verify_keeps_naming_what_is_lost(void **state UNUSED)
{
    const char *lost = "lost records 3 to 4;lost record 9, then the newest;";

    start(1);
    damage(0, "stub = zeroblob(length(stub))", 3);
    damage(0, "stub = zeroblob(length(stub))", 4);
    damage(0, "body = zeroblob(length(body))", RECORDS);
    assert_verifies(0, true, RECORDS - 3, 0, lost);
    sim_crash(sim->nodes[0]);
    sim_start(sim->nodes[0]);
    append(RECORDS + 1);
    assert_verifies(0, false, RECORDS - 2, 0, lost);
}

static void damage_is_not_passed_to_a_replica_that_refills(void **state UNUSED)
{
    start(2);
    sim_stop(sim->nodes[1]);
    sim_wipe(sim->nodes[1]);
    damage(0, "body = zeroblob(length(body))", 5);
    sim_start(sim->nodes[1]);
    sim_run(sim, 5000);
    assert_verifies(1, false, RECORDS - 1, 0, "lost record 5;");
}

enum edit {
    EDIT_NOTHING,
    EDIT_LEAVE_OUT,
    EDIT_REPEAT,
    EDIT_BODY,
    EDIT_SIGNATURE,
};

/* The log's one page, with the batch of record 5 edited. */
static struct buffer edited_page(enum edit edit)
{
    struct buffer cursor = {0};
    struct buffer page = {0};
    struct buffer edited = {0};
    struct parcel parcel = {0};
    struct sim_wait wait;
    struct batch batch;

    log_directory.export_step(sim->nodes[0]->node, "door", &cursor, &page, sim_completion(&wait));
    sim_succeed(sim, &wait);
    assert_true(cursor.size == 0 && parcel_parse(&parcel, buffer_slice(&page)));
    parcel_put(&edited, &parcel.log, parcel.charter, parcel.control);
    while (reader_more(&parcel.batches)) {
        const struct slice wire = read_sized(&parcel.batches, BATCH_SIZE_MAX);
        assert_int_equal(batch_parse(&batch, wire, NULL), 0);
        const enum edit here = batch.tip.totals.records == 5 ? edit : EDIT_NOTHING;
        if (here != EDIT_LEAVE_OUT)
            buffer_put_sized(&edited, wire);
        if (here == EDIT_REPEAT)
            buffer_put_sized(&edited, wire);
        if (here == EDIT_BODY || here == EDIT_SIGNATURE)
            edited.data[edited.size - batch.body.size - (here == EDIT_SIGNATURE)] ^= 1;
    }
    buffer_free(&page);
    buffer_free(&cursor);
    return edited;
}

static struct buffer bundle_with(enum edit edit)
{
    struct buffer page = edited_page(edit);
    struct buffer bundle = {0};
    struct bundle_writer writer;

    bundle_write_header(&writer, DIRECTORY_LOG, &bundle);
    bundle_write_page(&writer, buffer_slice(&page), &bundle);
    bundle_write_end(&writer, &bundle);
    buffer_free(&page);
    return bundle;
}

/* Compares the report's holes if the bundle passes. */
static int check(struct slice bundle, const char *holes)
{
    struct bundle_check *check = bundle_check_new();
    json_t *report = NULL;
    struct error err;
    int code = 0;

    for (size_t at = 0; code == 0 && at < bundle.size; at += 100)
        code = bundle_check_feed(check, slice_part(bundle, at, MIN(100, bundle.size - at)), &err);
    if (code == 0)
        code = bundle_check_finish(check, &report, &err);
    if (code == 0)
        assert_json(json_object_get(report, "holes"), holes);
    json_decref(report);
    bundle_check_free(check);
    return code;
}

static int check_edited(enum edit edit, const char *holes)
{
    struct buffer bundle = bundle_with(edit);
    const int code = check(buffer_slice(&bundle), holes);

    buffer_free(&bundle);
    return code;
}

static void an_edited_bundle_is_refused_or_shows_its_hole(void **state UNUSED)
{
    start(1);
    assert_int_equal(check_edited(EDIT_NOTHING, "[]"), 0);
    assert_int_equal(check_edited(EDIT_LEAVE_OUT, "[{\"first\":5,\"last\":5}]"), 0);
    assert_int_equal(check_edited(EDIT_REPEAT, ""), EBADMSG);
    assert_int_equal(check_edited(EDIT_BODY, ""), EBADMSG);
    assert_int_equal(check_edited(EDIT_SIGNATURE, ""), EKEYREJECTED);
}

static void every_flipped_byte_and_every_cut_of_a_bundle_is_noticed(void **state UNUSED)
{
    start(1);
    struct buffer bundle = bundle_with(EDIT_NOTHING);
    for (size_t at = 0; at < bundle.size; at++) {
        assert_int_equal(check(slice_of(bundle.data, at), ""), EBADMSG);
        bundle.data[at] ^= (uint8_t)(1U << at % 8);
        assert_int_not_equal(check(buffer_slice(&bundle), ""), 0);
        bundle.data[at] ^= (uint8_t)(1U << at % 8);
    }
    buffer_put_u8(&bundle, 0);
    assert_int_equal(check(buffer_slice(&bundle), ""), EBADMSG);
    buffer_free(&bundle);
}

static void what_retention_removed_is_no_hole_and_no_loss(void **state UNUSED)
{
    struct policy policy = policy_default(DIRECTORY_LOG);
    struct sim_wait wait;

    start(1);
    policy.retain_age_ms = 60000;
    log_directory.set_policy(sim->nodes[0]->node, "door", &policy, sim_completion(&wait));
    sim_succeed(sim, &wait);
    sim_run(sim, 200000);
    append(RECORDS + 1);
    assert_verifies(0, false, 1, 0, "");
    assert_int_equal(check_edited(EDIT_NOTHING, "[]"), 0);
}

static void an_import_stores_nothing_of_a_forged_page(void **state UNUSED)
{
    struct sim_wait wait;

    start(1);
    struct sim_node *fresh = sim_add(sim);
    struct buffer page = edited_page(EDIT_BODY);
    sim_start(fresh);
    log_directory.import_page(fresh->node, buffer_slice(&page), sim_completion(&wait));
    assert_int_equal(sim_await(sim, &wait), EBADMSG);
    assert_null(log_find(fresh->node, "door"));
    buffer_free(&page);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(verify_names_a_damaged_batch_and_a_replica_replaces_it, stop),
        cmocka_unit_test_teardown(repair_mends_the_first_and_the_newest_batch_of_a_writer, stop),
        cmocka_unit_test_teardown(with_no_copy_left_verify_keeps_naming_what_is_lost, stop),
        cmocka_unit_test_teardown(damage_is_not_passed_to_a_replica_that_refills, stop),
        cmocka_unit_test_teardown(an_edited_bundle_is_refused_or_shows_its_hole, stop),
        cmocka_unit_test_teardown(every_flipped_byte_and_every_cut_of_a_bundle_is_noticed, stop),
        cmocka_unit_test_teardown(what_retention_removed_is_no_hole_and_no_loss, stop),
        cmocka_unit_test_teardown(an_import_stores_nothing_of_a_forged_page, stop),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
