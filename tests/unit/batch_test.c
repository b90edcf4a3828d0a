/* The bytes of charters and batches: the published vectors, and what is refused. */
#include "src/log/ingest.h"
#include "src/log/key_text.h"
#include "src/log/want.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <zstd.h>

#include <cmocka.h>

#define START_NS (INT64_C(1700000000) * NS_PER_SECOND)

struct example {
    struct charter charter;
    struct log_secrets secrets;
    struct buffer charter_wire;
    struct signer *signer;
    struct codec codec;
    struct tip tip;
    struct buffer wire;
    struct batch batch;
};

static void example_open(struct example *example, bool encrypted)
{
    struct secret node_seed;

    for (size_t i = 0; i < KEY_SIZE; i++)
        node_seed.bytes[i] = (uint8_t)i;
    struct signer *node = signer_new(&node_seed);
    *example = (struct example){.charter = {.created_ns = START_NS, .name = "door"}};
    example->charter.creator = signer_public_key(node);
    memset(example->charter.nonce, encrypted ? 0xbb : 0xaa, CHARTER_NONCE_SIZE);
    example->charter.policy = policy_default(DIRECTORY_LOG);
    example->charter.policy.encrypt = encrypted;
    example->secrets = secrets_of_creator(&node_seed, &example->charter);
    charter_seal(&example->charter, &example->secrets, &example->charter_wire);
    example->signer = signer_new(&example->secrets.signing);
    example->tip = tip_of_charter(&example->charter);
    tip_start_strand(&example->tip, UINT64_C(0x6553f10000000001));
    signer_free(node);
}

static void example_close(struct example *example)
{
    buffer_free(&example->charter_wire);
    buffer_free(&example->wire);
    signer_free(example->signer);
    codec_free(&example->codec);
}

static const struct secret *key_of(const struct example *example)
{
    return example->charter.policy.encrypt ? &example->secrets.reading : NULL;
}

static void seal(struct example *example, const char *lines, uint32_t count, struct slice entries)
{
    const struct file_state file = {.id = 7,
                                    .size = example->tip.totals.bytes,
                                    .first_height = 1,
                                    .modified_ns = START_NS + 1,
                                    .accessed_ns = START_NS,
                                    .mode = 0644,
                                    .flags = FILE_BY_LINE,
                                    .name = "events.log"};
    const struct seal how = {example->charter.id, example->signer, key_of(example), {0},
                             START_NS + 2,        entries};
    struct payload payload = {0};

    if (count > 0)
        payload_add_piece(&payload, payload_add_file(&payload, &file), slice_text(lines), true,
                          count, START_NS + 1);
    payload_finish(&payload);
    example->wire.size = 0;
    batch_seal(&example->codec, &how, &payload, &example->tip, &example->wire);
    assert_int_equal(batch_parse(&example->batch, buffer_slice(&example->wire), NULL), 0);
    payload_free(&payload);
}

static void seal_two_lines(struct example *example)
{
    seal(example, "opened\nclosed\n", 2, (struct slice){0});
}

/* The file has paragraphs of "name:" and indented lines of hex. */
static void assert_vector(const char *name, struct slice bytes)
{
    struct buffer wanted = {0};
    struct buffer text = {0};
    struct buffer path = {0};

    buffer_print(&wanted, "\n%s:", name);
    for (size_t at = 0; at < bytes.size; at += HASH_SIZE)
        buffer_print(&wanted, "\n    %s",
                     hex_of(slice_part(bytes, at, MIN(HASH_SIZE, bytes.size - at))).text);
    buffer_print(&wanted, "\n\n");
    buffer_print(&path, "%s/docs/formats/vectors.txt",
                 getenv("srcdir") != NULL ? getenv("srcdir") : ".");
    FILE *file = fopen(buffer_text(&path), "r");
    assert_non_null(file);
    text.size = fread(buffer_reserve(&text, MIB), 1, MIB, file);
    fclose(file);
    if (strstr(buffer_text(&text), buffer_text(&wanted)) == NULL)
        fail_msg("vectors.txt lacks:%s", buffer_text(&wanted));
    buffer_free(&wanted);
    buffer_free(&text);
    buffer_free(&path);
}

static void a_plain_log_gives_the_published_bytes(void **state UNUSED)
{
    struct example example;
    struct buffer bytes = {0};

    example_open(&example, false);
    assert_vector("signing seed", BYTES_OF(example.secrets.signing));
    assert_vector("charter", buffer_slice(&example.charter_wire));
    assert_vector("log id", BYTES_OF(example.charter.id));
    seal_two_lines(&example);
    assert_vector("batch 1", buffer_slice(&example.wire));
    assert_vector("hash of batch 1", BYTES_OF(example.tip.hash));
    assert_vector("hash of record 2", BYTES_OF(example.tip.last_record));

    struct span span = {tip_strand(&example.tip), 1, 1, hash_tag(&example.tip.hash), NULL};
    struct log *log = allocate(sizeof *log);
    log->charter = example.charter;
    span_item_put(&bytes, log, &span);
    assert_vector("span item", buffer_slice(&bytes));
    bytes.size = 0;
    want_put(&bytes, &(struct want){log, span.strand, {1, 300}, &span, 1});
    assert_vector("want", buffer_slice(&bytes));
    free(log);

    struct control control = {
        .revision = 1, .writer = example.charter.creator, .policy = example.charter.policy};
    control_add_cut(&control, &(struct cut){span.strand, 2, example.tip.totals});
    bytes.size = 0;
    entry_put_control(&bytes, &control);
    entry_put(&bytes, &(struct entry){
                          .type = ENTRY_CHECKPOINT, .sequence = 1, .name = slice_text("monday")});
    tip_start_strand(&example.tip, UINT64_C(0x6553f10100000002));
    seal(&example, "", 0, buffer_slice(&bytes));
    assert_vector("batch 2", buffer_slice(&example.wire));
    bytes.size = 0;
    parcel_put(&bytes, &example.charter.id, (struct slice){0}, (struct slice){0});
    buffer_put_sized(&bytes, buffer_slice(&example.wire));
    assert_vector("start of a parcel", slice_part(buffer_slice(&bytes), 0, 48));
    control_free(&control);
    buffer_free(&bytes);
    example_close(&example);
}

static void an_encrypted_log_gives_the_published_bytes_and_hides_its_text(void **state UNUSED)
{
    struct payload payload = {0};
    struct example example;
    struct error err;

    example_open(&example, true);
    seal_two_lines(&example);
    assert_vector("reading key", BYTES_OF(example.secrets.reading));
    assert_vector("encrypted charter", buffer_slice(&example.charter_wire));
    assert_vector("encrypted batch", buffer_slice(&example.wire));
    assert_null(memmem(example.wire.data, example.wire.size, "opened", 6));
    assert_null(memmem(example.wire.data, example.wire.size, "events", 6));

    assert_int_equal(batch_verify(&example.batch, &example.charter, NULL, &err), 0);
    assert_int_equal(batch_decode_index(&example.batch, NULL, &payload, &err), ENOKEY);
    assert_int_equal(batch_decode_index(&example.batch, &example.secrets.signing, &payload, &err),
                     EBADMSG);
    assert_int_equal(batch_decode(&example.batch, &example.codec, key_of(&example), &payload, &err),
                     0);
    assert_memory_equal(payload.body.data, "opened\nclosed\n", 14);

    /* Someone who guesses every record, time and file still cannot reach the hash in the header. */
    struct batch guess = example.batch;
    guess.flags = 0;
    assert_int_equal(batch_hash_records(&guess, &payload, NULL, NULL, &err), EBADMSG);
    assert_int_equal(batch_hash_records(&example.batch, &payload, key_of(&example), NULL, &err), 0);
    payload_free(&payload);
    example_close(&example);
}

static void clones_that_draw_the_same_random_numbers_use_different_keys(void **state UNUSED)
{
    struct example one;
    struct example other;

    example_open(&one, true);
    example_open(&other, true);
    seal(&one, "attack at dawn\n", 1, (struct slice){0});
    seal(&other, "attack at dusk\n", 1, (struct slice){0});
    assert_false(slice_equal(one.batch.salt, other.batch.salt));
    example_close(&one);
    example_close(&other);
}

static void every_flipped_bit_and_every_cut_is_refused(void **state UNUSED)
{
    struct example example;
    struct charter charter;
    struct batch batch;

    example_open(&example, false);
    seal_two_lines(&example);
    for (size_t i = 0; i < example.wire.size; i++) {
        const uint8_t bit = (uint8_t)(1U << i % 8);
        example.wire.data[i] ^= bit;
        assert_true(batch_parse(&batch, buffer_slice(&example.wire), NULL) != 0 ||
                    batch_verify(&batch, &example.charter, NULL, NULL) != 0);
        example.wire.data[i] ^= bit;
        const bool is_stub = i == example.batch.stub.size;
        assert_int_equal(batch_parse(&batch, slice_of(example.wire.data, i), NULL),
                         is_stub ? 0 : EBADMSG);
    }
    for (size_t i = 0; i < example.charter_wire.size; i++) {
        example.charter_wire.data[i] ^= 1;
        assert_int_not_equal(charter_open(&charter, buffer_slice(&example.charter_wire), NULL), 0);
        example.charter_wire.data[i] ^= 1;
    }
    example_close(&example);
}

static void a_successor_vouches_only_for_the_batch_that_it_names(void **state UNUSED)
{
    struct example example;
    struct batch first;

    example_open(&example, false);
    seal_two_lines(&example);
    struct buffer wire = buffer_take(&example.wire);
    seal_two_lines(&example);
    assert_int_equal(batch_parse(&first, buffer_slice(&wire), NULL), 0);
    assert_int_equal(batch_verify(&first, &example.charter, &example.batch, NULL), 0);

    wire.data[first.stub.size - 1] ^= 1;
    assert_int_equal(batch_parse(&first, buffer_slice(&wire), NULL), 0);
    assert_int_equal(batch_verify(&first, &example.charter, &example.batch, NULL), EKEYREJECTED);
    buffer_free(&wire);
    example_close(&example);
}

static void a_newer_format_is_refused_by_name(void **state UNUSED)
{
    struct example example;
    struct error err;

    example_open(&example, false);
    seal_two_lines(&example);
    example.wire.data[4] = example.charter_wire.data[4] = LOG_FORMAT_VERSION + 1;
    assert_int_equal(batch_parse(&example.batch, buffer_slice(&example.wire), &err),
                     EPROTONOSUPPORT);
    assert_non_null(strstr(err.text, "upgrade replfs"));
    assert_int_equal(charter_open(&example.charter, buffer_slice(&example.charter_wire), &err),
                     EPROTONOSUPPORT);
    example_close(&example);
}

static void text_is_compressed_and_a_body_never_grows_past_its_stated_size(void **state UNUSED)
{
    struct payload payload = {0};
    struct buffer lines = {0};
    struct example example;
    struct error err;

    example_open(&example, false);
    for (int i = 0; i < 1000; i++)
        buffer_print(&lines, "the door opened for the %dth time\n", i);
    seal(&example, buffer_text(&lines), 1000, (struct slice){0});
    assert_in_range(example.wire.size, 1, lines.size / 4);
    assert_int_equal(batch_decode(&example.batch, &example.codec, NULL, &payload, &err), 0);
    assert_memory_equal(payload.body.data, lines.data, lines.size);
    payload_free(&payload);

    uint8_t bomb[4096];
    uint8_t *zeros = allocate(32 * MIB);
    example.batch.body = slice_of(bomb, ZSTD_compress(bomb, sizeof bomb, zeros, 32 * MIB, 1));
    assert_in_range(example.batch.body.size, 1, sizeof bomb);
    assert_int_equal(batch_decode(&example.batch, &example.codec, NULL, &payload, &err), EBADMSG);
    assert_in_range(payload.body.capacity, 0, 2 * lines.size);
    payload_free(&payload);
    free(zeros);
    buffer_free(&lines);
    example_close(&example);
}

static void addresses_read_as_people_type_them(void **state UNUSED)
{
    static const char *const bad[] = {"",
                                      "-",
                                      "x",
                                      "4x",
                                      "4-",
                                      "4-abc",
                                      "4-abcdef",
                                      "4-abcdefgh",
                                      "-4",
                                      " 4",
                                      "99999999999999999999"};
    struct address address;

    assert_true(address_parse("000000000042", &address));
    assert_string_equal(address_format(&address).text, "42");
    assert_true(address_parse("42-00FFab01", &address));
    assert_string_equal(address_format(&address).text, "42-00ffab01");
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_false(address_parse(bad[i], &address));
}

static void a_key_for_reading_gives_no_right_to_write(void **state UNUSED)
{
    struct buffer text = {0};
    struct example example;
    struct key_text key;

    example_open(&example, true);
    key = (struct key_text){example.charter.id, example.secrets};
    key.secrets.can_sign = false;
    key_text_format(&key, &text);
    assert_null(strstr(buffer_text(&text), hex_of(BYTES_OF(example.secrets.signing)).text));
    assert_int_equal(key_text_parse(&key, buffer_text(&text), NULL), 0);
    assert_true(secrets_fit(&key.secrets, &example.charter));
    assert_false(key.secrets.can_sign);
    buffer_free(&text);
    example_close(&example);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_plain_log_gives_the_published_bytes),
        cmocka_unit_test(an_encrypted_log_gives_the_published_bytes_and_hides_its_text),
        cmocka_unit_test(clones_that_draw_the_same_random_numbers_use_different_keys),
        cmocka_unit_test(every_flipped_bit_and_every_cut_is_refused),
        cmocka_unit_test(a_successor_vouches_only_for_the_batch_that_it_names),
        cmocka_unit_test(a_newer_format_is_refused_by_name),
        cmocka_unit_test(text_is_compressed_and_a_body_never_grows_past_its_stated_size),
        cmocka_unit_test(addresses_read_as_people_type_them),
        cmocka_unit_test(a_key_for_reading_gives_no_right_to_write),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
