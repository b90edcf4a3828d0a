/* Charters, batches and bundles. */
#include "tests/fuzz/cluster.h"
#include "tests/fuzz/fuzz.h"

#include "src/bundle/bundle.h"
#include "src/log/ingest.h"
#include "src/log/internal.h"
#include "src/node/directory.h"

#include <string.h>

/* What a bundle's input starts with. */
enum {
    FORM_STREAM = 's',
    FORM_LOG_PAGE = 'l',
    FORM_KV_PAGE = 'k',
};

/* Past the signature too, since a log's writer is no more trusted than anyone to be well-formed. */
static bool run_batch(struct slice input)
{
    static struct codec codec;
    const struct secret key = {{0}};
    struct payload index = {0};
    struct payload payload = {0};
    struct charter charter;
    struct control control;
    struct batch batch;
    struct error err;

    if (charter_parse(&charter, input, &err) == 0) {
        fuzz_require(log_name_check(slice_text(charter.name), &err) == 0);
        return true;
    }
    if (batch_parse(&batch, input, &err) != 0)
        return false;
    fuzz_require(batch.stub.size + batch.body.size == input.size);
    if (entries_control(batch.entries, &control))
        control_free(&control);
    batch_decode_index(&batch, &key, &index, &err);
    if (batch.whole && batch_decode(&batch, &codec, &key, &payload, &err) == 0) {
        fuzz_require(payload.body.size <= BODY_SIZE_MAX);
        batch_hash_records(&batch, &payload, &key, NULL, &err);
    }
    payload_free(&index);
    payload_free(&payload);
    return true;
}

/* Calls `visit` with each exported page of a directory. */
static void each_page(struct seeds *seeds, const char *name,
                      void (*visit)(struct seeds *seeds, struct slice page))
{
    struct buffer pages = {0};

    cluster_export(cluster_get(), 0, name, &pages);
    for (struct reader reader = reader_of(buffer_slice(&pages)); reader_more(&reader);)
        visit(seeds, read_sized(&reader, SIZE_MAX));
    buffer_free(&pages);
}

static void seed_parts(struct seeds *seeds, struct slice page)
{
    struct parcel parcel;

    fuzz_require(parcel_parse(&parcel, page));
    seeds->add(seeds, parcel.charter);
    while (reader_more(&parcel.batches))
        seeds->add(seeds, read_sized(&parcel.batches, BATCH_SIZE_MAX));
}

static void seed_batch(struct seeds *seeds)
{
    struct sim *sim = cluster_get();
    struct policy policy = policy_default(DIRECTORY_LOG);
    struct sim_wait wait;

    policy.retain_bytes = 100;
    log_directory.set_policy(sim->nodes[0]->node, "solo", &policy, sim_completion(&wait));
    sim_succeed(sim, &wait);
    sim_run(sim, 3000);
    each_page(seeds, "door", seed_parts);
    each_page(seeds, "vault", seed_parts);
    each_page(seeds, "solo", seed_parts);
    cluster_discard();
}

static void overwrite(struct buffer *wire, const struct hash *old, const struct hash *wanted)
{
    void *found = memmem(wire->data, wire->size, old->bytes, sizeof old->bytes);

    if (found != NULL)
        memcpy(found, wanted->bytes, sizeof wanted->bytes);
}

/* Makes any well-formed batch one that the log's key has signed. */
static bool sign_as(const struct log *log, struct buffer *wire)
{
    struct batch batch;

    if (batch_parse(&batch, buffer_slice(wire), NULL) != 0)
        return false;
    const struct hash body_hash = hash_of(batch.body);
    overwrite(wire, &batch.log, log_id(log));
    overwrite(wire, &batch.body_hash, &body_hash);
    if (batch_parse(&batch, buffer_slice(wire), NULL) != 0)
        return false;
    struct signer *signer = signer_new(&log->secrets.signing);
    const struct signature signature = signer_sign(signer, &batch.digest);
    memcpy(wire->data + batch.stub.size - SIGNATURE_SIZE, signature.bytes, SIGNATURE_SIZE);
    signer_free(signer);
    return true;
}

/* A writer that signs nonsense: a replica stores it, and then reads the log. */
static bool run_writer(struct slice input)
{
    struct buffer wire = {0};
    struct buffer parcel = {0};
    struct batch batch;
    struct sim_wait wait;

    if (batch_parse(&batch, input, NULL) != 0)
        return false;
    struct sim *sim = cluster_get();
    const struct log *log = log_find(sim->nodes[0]->node, "door");
    buffer_put_slice(&wire, input);
    bool stored = log != NULL && sign_as(log, &wire);
    if (stored) {
        parcel_start(&parcel, log, false);
        buffer_put_sized(&parcel, buffer_slice(&wire));
        log_ingest(sim->nodes[2]->node, buffer_slice(&parcel), INGEST_PUSH, sim_completion(&wait));
        stored = sim_await(sim, &wait) == 0;
        cluster_read_log(sim, log_find(sim->nodes[2]->node, "door"));
    }
    if (log_find(sim->nodes[2]->node, "door") == NULL)
        cluster_discard();
    buffer_free(&wire);
    buffer_free(&parcel);
    return stored;
}

static void seed_writer(struct seeds *seeds)
{
    each_page(seeds, "door", seed_parts);
    each_page(seeds, "solo", seed_parts);
}

static void frame(struct slice page, enum directory_kind kind, struct buffer *out)
{
    struct bundle_writer writer;

    bundle_write_header(&writer, kind, out);
    bundle_write_page(&writer, page, out);
    bundle_write_end(&writer, out);
}

/* In two pieces, as a pipe might bring it. */
static bool check_stream(struct slice stream)
{
    struct bundle_check *check = bundle_check_new();
    const size_t half = stream.size / 2;
    json_t *report = NULL;
    struct error err;
    const bool sound =
        bundle_check_feed(check, slice_part(stream, 0, half), &err) == 0 &&
        bundle_check_feed(check, slice_part(stream, half, stream.size - half), &err) == 0 &&
        bundle_check_finish(check, &report, &err) == 0;

    json_decref(report);
    bundle_check_free(check);
    return sound;
}

/* A page is framed here, since no fuzzer guesses a checksum. */
static bool run_bundle(struct slice input)
{
    struct reader reader = reader_of(input);
    const uint8_t form = read_u8(&reader);
    const enum directory_kind kind = form == FORM_LOG_PAGE ? DIRECTORY_LOG : DIRECTORY_KV;
    struct buffer stream = {0};
    struct sim_wait wait;

    if (form != FORM_LOG_PAGE && form != FORM_KV_PAGE)
        return check_stream(reader.rest);
    frame(reader.rest, kind, &stream);
    const bool sound = check_stream(buffer_slice(&stream));
    struct sim *sim = cluster_get();
    directory_type_for(kind)->import_page(sim->nodes[1]->node, reader.rest, sim_completion(&wait));
    sim_await(sim, &wait);
    buffer_free(&stream);
    return sound;
}

static void seed_log_page(struct seeds *seeds, struct slice page)
{
    struct buffer stream = {0};

    frame(page, DIRECTORY_LOG, &stream);
    seeds_add(seeds, (const char[]){FORM_STREAM, 0}, buffer_slice(&stream));
    seeds_add(seeds, (const char[]){FORM_LOG_PAGE, 0}, page);
    buffer_free(&stream);
}

static void seed_kv_page(struct seeds *seeds, struct slice page)
{
    seeds_add(seeds, (const char[]){FORM_KV_PAGE, 0}, page);
}

static void seed_bundle(struct seeds *seeds)
{
    each_page(seeds, "door", seed_log_page);
    each_page(seeds, "vault", seed_log_page);
    each_page(seeds, "keys.kv", seed_kv_page);
}

const struct fuzz_target batch_target = {"batch", run_batch, seed_batch};
const struct fuzz_target writer_target = {"writer", run_writer, seed_writer};
const struct fuzz_target bundle_target = {"bundle", run_bundle, seed_bundle};
