#include "src/bundle/log_check.h"

#include "src/log/ingest.h"

#include <inttypes.h>

enum {
    CHAINS_MAX = 20000
};

/* Batches of the bundle that follow one another. */
struct chain {
    uint64_t first;
    uint64_t previous_tag;
    struct totals before;
    struct lineage lineage; /* Of the first. */
    struct tip tip;
    uint64_t *tags;
};

struct range {
    uint64_t before;
    uint64_t after;
};

static int malformed(struct error *err)
{
    return error_set(err, EBADMSG, "a page of the bundle is malformed");
}

static int take_charter(struct log_check *check, const struct parcel *parcel, struct error *err)
{
    const struct hash id = charter_id(parcel->charter);
    const int code = check->started ? 0 : charter_open(&check->charter, parcel->charter, err);

    if (code != 0)
        return code;
    check->started = true;
    if (!hash_equal(&id, &check->charter.id) || !hash_equal(&parcel->log, &check->charter.id))
        return error_set(err, EBADMSG, "the bundle mixes the pages of several logs");
    return 0;
}

static void take_control(struct log_check *check, const struct batch *batch)
{
    struct control control;

    if (!entries_control(batch->entries, &control))
        return;
    if (control.revision > check->control.revision) {
        control_free(&check->control);
        check->control = control;
    } else {
        control_free(&control);
    }
}

static int check_batch(struct log_check *check, struct slice wire, struct batch *batch,
                       struct error *err)
{
    struct payload payload = {0};
    int code = batch_parse(batch, wire, err);

    if (code == 0)
        code = batch_verify(batch, &check->charter, NULL, err);
    if (code == 0 && batch->whole && !check->charter.policy.encrypt) {
        code = batch_decode(batch, &check->codec, NULL, &payload, err);
        if (code == 0)
            code = batch_hash_records(batch, &payload, NULL, NULL, err);
    }
    payload_free(&payload);
    if (code == 0)
        take_control(check, batch);
    return code;
}

static bool chain_has(const struct chain *chain, uint64_t height, uint64_t tag)
{
    return chain->first <= height && height <= chain->tip.height &&
           chain->tags[height - chain->first] == tag;
}

static bool has_batch(const struct log_check *check, uint64_t height, uint64_t tag)
{
    for (size_t i = 0; i < check->chain_count; i++)
        if (chain_has(&check->chains[i], height, tag))
            return true;
    return false;
}

static int add_batch(struct log_check *check, const struct batch *batch, struct error *err)
{
    struct chain *chain = check->chain_count > 0 ? &check->chains[check->chain_count - 1] : NULL;

    if (has_batch(check, batch->tip.height, hash_tag(&batch->tip.hash)))
        return error_set(err, EBADMSG, "the bundle repeats batch %" PRIu64, batch->tip.height);
    if (chain == NULL || !hash_equal(&chain->tip.hash, &batch->previous)) {
        if (check->chain_count == CHAINS_MAX)
            return error_set(err, EBADMSG, "the bundle has more than %d holes and forks",
                             CHAINS_MAX);
        check->chains = grow(check->chains, check->chain_count, sizeof *check->chains);
        chain = &check->chains[check->chain_count++];
        *chain = (struct chain){.first = batch->tip.height,
                                .previous_tag = hash_tag(&batch->previous),
                                .before = batch->before,
                                .lineage = batch->tip.lineage};
    } else if (batch->tip.height != chain->tip.height + 1 ||
               batch->before.records != chain->tip.totals.records ||
               !hash_equal(&batch->previous_record, &chain->tip.last_record)) {
        return error_set(err, EBADMSG, "batch %" PRIu64 " disagrees with the one that it follows",
                         batch->tip.height);
    }
    const size_t index = batch->tip.height - chain->first;
    chain->tags = grow(chain->tags, index, sizeof *chain->tags);
    chain->tags[index] = hash_tag(&batch->tip.hash);
    chain->tip = batch->tip;
    check->batches++;
    check->records += batch->tip.totals.records - batch->before.records;
    return 0;
}

int log_check_page(struct log_check *check, struct slice page, struct error *err)
{
    struct parcel parcel;
    struct batch batch;
    int code = parcel_parse(&parcel, page) ? take_charter(check, &parcel, err) : malformed(err);

    if (code == 0 && parcel.control.size > 0)
        code = check_batch(check, parcel.control, &batch, err);
    while (code == 0 && reader_more(&parcel.batches)) {
        code = check_batch(check, read_sized(&parcel.batches, BATCH_SIZE_MAX), &batch, err);
        if (code == 0)
            code = batch.whole ? add_batch(check, &batch, err) : malformed(err);
    }
    return code;
}

static bool in_lineage(const struct lineage *lineage, uint64_t strand)
{
    for (size_t i = 0; i < lineage->count; i++)
        if (lineage->starts[i].strand == strand)
            return true;
    return false;
}

/* Whether batches are missing right before the chain, other than those that retention removed. */
static bool hole_before(const struct log_check *check, const struct chain *chain,
                        struct range *hole)
{
    if (chain->first == 1 || has_batch(check, chain->first - 1, chain->previous_tag))
        return false;
    *hole = (struct range){0, chain->before.records};
    for (size_t i = 0; i < chain->lineage.count; i++) {
        const struct cut cut = control_cut(&check->control, chain->lineage.starts[i].strand);
        if (cut.height >= chain->first)
            return false;
        hole->before = MAX(hole->before, cut.before.records);
    }
    /* A lineage names only the last few strands; what lies before them all is taken as its past. */
    const uint64_t named_from = chain->lineage.starts[chain->lineage.count - 1].first;
    for (size_t i = 0; i < check->chain_count; i++) {
        const struct tip *tip = &check->chains[i].tip;
        if (tip->height + 1 < chain->first &&
            (tip->height < named_from || in_lineage(&chain->lineage, tip_strand(tip))))
            hole->before = MAX(hole->before, tip->totals.records);
    }
    return true;
}

static int compare_ranges(const void *a, const void *b)
{
    return COMPARE(((const struct range *)a)->before, ((const struct range *)b)->before);
}

/* In order, with those that touch joined and those without records left out. */
static json_t *ranges_json(struct range *ranges, size_t count)
{
    json_t *array = must_exist(json_array());

    sort(ranges, count, sizeof *ranges, compare_ranges);
    for (size_t i = 0; i < count;) {
        struct range joined = ranges[i];
        for (i++; i < count && ranges[i].before <= joined.after; i++)
            joined.after = MAX(joined.after, ranges[i].after);
        if (joined.after > joined.before)
            json_array_append_new(array,
                                  json_pack("{s:o, s:o}", "first", json_count(joined.before + 1),
                                            "last", json_count(joined.after)));
    }
    return array;
}

void log_check_report(const struct log_check *check, json_t *report)
{
    struct range *held = reallocate(NULL, check->chain_count + 1, sizeof *held);
    struct range *holes = reallocate(NULL, check->chain_count + 1, sizeof *holes);
    struct address head = {.hash = check->charter.id, .hash_size = HASH_SIZE};
    size_t hole_count = 0;

    for (size_t i = 0; i < check->chain_count; i++) {
        const struct chain *chain = &check->chains[i];
        held[i] = (struct range){chain->before.records, chain->tip.totals.records};
        hole_count += hole_before(check, chain, &holes[hole_count]);
        if (chain->tip.totals.records > head.number)
            head = (struct address){chain->tip.totals.records, chain->tip.last_record, HASH_SIZE};
    }
    json_object_set_new(report, "id", json_string(hex_of(BYTES_OF(check->charter.id)).text));
    json_object_set_new(report, "name", json_name(check->charter.name));
    json_object_set_new(report, "encrypted", json_boolean(check->charter.policy.encrypt));
    json_object_set_new(report, "batches", json_count(check->batches));
    json_object_set_new(report, "records", json_count(check->records));
    json_object_set_new(report, "head", json_string(address_format(&head).text));
    json_object_set_new(report, "ranges", ranges_json(held, check->chain_count));
    json_object_set_new(report, "holes", ranges_json(holes, hole_count));
    free(held);
    free(holes);
}

void log_check_free(struct log_check *check)
{
    for (size_t i = 0; i < check->chain_count; i++)
        free(check->chains[i].tags);
    free(check->chains);
    control_free(&check->control);
    codec_free(&check->codec);
}
