#include "src/log/batch.h"

#include <inttypes.h>
#include <string.h>
#include <zstd.h>

static const char batch_magic[] = "RFLB";

enum {
    NONCE_INDEX = 0,
    NONCE_BODY = 1,
    COMPRESSION_LEVEL = 1,
    COMPRESS_FROM_SIZE = 256,
};

struct tip tip_of_charter(const struct charter *charter)
{
    return (struct tip){
        .hash = charter->id,
        .last_record = charter->id,
        .time_ns = charter->created_ns,
    };
}

void tip_start_strand(struct tip *tip, uint64_t strand)
{
    struct lineage *lineage = &tip->lineage;

    /* A strand that never got a batch is replaced. */
    if (lineage->count == 0 || lineage->starts[0].first <= tip->height) {
        lineage->count = MIN(lineage->count + 1, LINEAGE_MAX);
        memmove(lineage->starts + 1, lineage->starts,
                (lineage->count - 1) * sizeof *lineage->starts);
    }
    lineage->starts[0] = (struct strand_start){.strand = strand, .first = tip->height + 1};
}

void lineage_put(struct buffer *out, const struct lineage *lineage)
{
    buffer_put_varint(out, lineage->count);
    for (size_t i = 0; i < lineage->count; i++) {
        buffer_put_u64(out, lineage->starts[i].strand);
        buffer_put_varint(out, lineage->starts[i].first);
    }
}

void lineage_read(struct reader *reader, uint64_t height, struct lineage *lineage)
{
    *lineage = (struct lineage){.count = (size_t)read_bounded(reader, LINEAGE_MAX)};
    reader_require(reader, lineage->count > 0);
    for (size_t i = 0; i < lineage->count; i++) {
        struct strand_start *start = &lineage->starts[i];
        start->strand = read_u64(reader);
        start->first = read_bounded(reader, height);
        reader_require(reader, start->strand != 0 && start->first > 0);
        height = start->first - 1;
    }
}

void codec_free(struct codec *codec)
{
    ZSTD_freeCCtx(codec->compressor);
    ZSTD_freeDCtx(codec->decompressor);
    *codec = (struct codec){0};
}

/* False, with nothing in `out`, unless it saves a sixteenth. */
static bool compress(struct codec *codec, struct slice plain, struct buffer *out)
{
    if (plain.size < COMPRESS_FROM_SIZE)
        return false;
    if (codec->compressor == NULL)
        codec->compressor = must_exist(ZSTD_createCCtx());
    const size_t room = plain.size - plain.size / 16;
    const size_t size = ZSTD_compressCCtx(codec->compressor, buffer_reserve(out, room), room,
                                          plain.data, plain.size, COMPRESSION_LEVEL);
    out->size = ZSTD_isError(size) ? 0 : size;
    return out->size > 0;
}

static bool decompress(struct codec *codec, struct slice packed, size_t size, struct buffer *out)
{
    if (codec->decompressor == NULL)
        codec->decompressor = must_exist(ZSTD_createDCtx());
    if (ZSTD_decompressDCtx(codec->decompressor, buffer_reserve(out, size), size, packed.data,
                            packed.size) != size)
        return false;
    out->size = size;
    return true;
}

static struct secret batch_key(const struct secret *reading, struct slice salt)
{
    return secret_derive(reading, "replfs batch key", salt);
}

/* Hashes the records into `hashes`, if given, leaves the last hash in `chain`, and counts them. */
static uint64_t chain_records(const struct payload *payload, uint64_t before,
                              const struct secret *reading, struct hash *chain, struct hash *hashes)
{
    struct record_walk walk = {.payload = payload};
    struct secret salt = {{0}};
    struct record record;
    uint64_t count = 0;

    /* Without a secret in it, a hash in the clear would confirm a guessed record. */
    if (reading != NULL)
        salt = secret_derive(reading, "replfs record salt", (struct slice){0});
    for (; count <= payload->size.records && record_walk_next(&walk, &record); count++) {
        *chain = record_hash(&record, before + count + 1, chain, reading != NULL ? &salt : NULL);
        if (hashes != NULL && count < payload->size.records)
            hashes[count] = *chain;
    }
    return count;
}

/* The parts of a batch as they are stored. */
struct packed {
    uint8_t flags;
    struct secret salt;
    struct buffer index;
    struct buffer scratch;
    struct slice body;
};

/* Each batch has a key of its own. Its salt depends on the text as well as on chance, so that even
 * two copies of one running machine, which draw the same numbers, never share a key for two texts.
 */
static void encrypt(struct packed *packed, const struct seal *seal)
{
    const struct hash parts[] = {hash_of(buffer_slice(&packed->index)), hash_of(packed->body),
                                 hash_of(slice_of(seal->random, sizeof seal->random))};
    struct buffer index = {0};
    struct buffer body = {0};

    packed->salt = secret_derive(seal->reading, "replfs batch salt", slice_of(parts, sizeof parts));
    const struct secret key =
        batch_key(seal->reading, slice_of(packed->salt.bytes, BATCH_SALT_SIZE));
    cipher_seal(&key, NONCE_INDEX, buffer_slice(&packed->index), &index);
    cipher_seal(&key, NONCE_BODY, packed->body, &body);
    buffer_free(&packed->index);
    buffer_free(&packed->scratch);
    packed->index = index;
    packed->scratch = body;
    packed->body = buffer_slice(&body);
    packed->flags |= BATCH_ENCRYPTED;
}

static void pack(struct packed *packed, struct codec *codec, const struct seal *seal,
                 const struct payload *payload)
{
    *packed = (struct packed){.body = buffer_slice(&payload->body)};
    payload_encode_index(payload, &packed->index);
    if (compress(codec, packed->body, &packed->scratch)) {
        packed->body = buffer_slice(&packed->scratch);
        packed->flags |= BATCH_COMPRESSED;
    }
    if (seal->reading != NULL)
        encrypt(packed, seal);
}

static struct hash signed_digest(struct slice header)
{
    return hash_parts("replfs batch 1", &header, 1);
}

static struct hash batch_hash(const struct hash *digest, const struct signature *signature)
{
    const struct slice parts[] = {BYTES_OF(*digest), BYTES_OF(*signature)};

    return hash_parts("replfs batch id", parts, COUNT_OF(parts));
}

static int64_t latest_time(const struct seal *seal, const struct payload *payload, int64_t time_ns)
{
    for (size_t i = 0; i < payload->piece_count; i++)
        time_ns = MAX(time_ns, payload->pieces[i].time_ns);
    return MAX(time_ns, seal->time_ns);
}

void batch_seal(struct codec *codec, const struct seal *seal, const struct payload *payload,
                struct tip *tip, struct buffer *wire)
{
    const struct tip before = *tip;
    struct packed packed;

    pack(&packed, codec, seal, payload);
    chain_records(payload, before.totals.records, seal->reading, &tip->last_record, NULL);
    tip->height++;
    tip->totals.records += payload->size.records;
    tip->totals.bytes += payload->size.bytes;
    tip->time_ns = latest_time(seal, payload, before.time_ns);
    const struct hash body_hash = hash_of(packed.body);

    buffer_reserve(wire, 512 + seal->entries.size + packed.index.size + packed.body.size);
    buffer_put_slice(wire, slice_text(batch_magic));
    buffer_put_u8(wire, LOG_FORMAT_VERSION);
    buffer_put_u8(wire, packed.flags);
    buffer_put_slice(wire, BYTES_OF(seal->log));
    buffer_put_varint(wire, tip->height);
    buffer_put_slice(wire, BYTES_OF(before.hash));
    lineage_put(wire, &tip->lineage);
    buffer_put_u64(wire, (uint64_t)tip->time_ns);
    buffer_put_varint(wire, before.totals.records);
    buffer_put_varint(wire, before.totals.bytes);
    buffer_put_varint(wire, payload->size.records);
    buffer_put_varint(wire, payload->size.bytes);
    buffer_put_slice(wire, BYTES_OF(before.last_record));
    buffer_put_slice(wire, BYTES_OF(tip->last_record));
    if (packed.flags & BATCH_ENCRYPTED)
        buffer_put(wire, packed.salt.bytes, BATCH_SALT_SIZE);
    buffer_put_sized(wire, seal->entries);
    buffer_put_sized(wire, buffer_slice(&packed.index));
    buffer_put_varint(wire, payload->body.size);
    buffer_put_varint(wire, packed.body.size);
    buffer_put_slice(wire, BYTES_OF(body_hash));

    const struct hash digest = signed_digest(buffer_slice(wire));
    const struct signature signature = signer_sign(seal->signer, &digest);
    buffer_put_slice(wire, BYTES_OF(signature));
    buffer_put_slice(wire, packed.body);
    tip->hash = batch_hash(&digest, &signature);
    buffer_free(&packed.index);
    buffer_free(&packed.scratch);
}

static void read_header(struct reader *reader, struct batch *batch)
{
    struct tip *tip = &batch->tip;

    batch->flags = (uint8_t)read_bounded(reader, BATCH_COMPRESSED | BATCH_ENCRYPTED);
    read_into(reader, &batch->log, sizeof batch->log);
    tip->height = read_bounded(reader, HEIGHT_MAX);
    read_into(reader, &batch->previous, sizeof batch->previous);
    lineage_read(reader, tip->height, &tip->lineage);
    tip->time_ns = (int64_t)read_u64(reader);
    batch->before.records = read_bounded(reader, INT64_MAX / 2);
    batch->before.bytes = read_bounded(reader, INT64_MAX / 2);
    const uint64_t records = read_bounded(reader, BATCH_RECORDS_MAX);
    const uint64_t bytes = read_bounded(reader, RECORD_SIZE_MAX);
    tip->totals = (struct totals){batch->before.records + records, batch->before.bytes + bytes};
    read_into(reader, &batch->previous_record, sizeof batch->previous_record);
    read_into(reader, &tip->last_record, sizeof tip->last_record);
    if (batch->flags & BATCH_ENCRYPTED)
        batch->salt = read_slice(reader, BATCH_SALT_SIZE);
    batch->entries = read_sized(reader, ENTRIES_SIZE_MAX);
    batch->index = read_sized(reader, INDEX_SIZE_MAX);
    batch->plain_size = (size_t)read_bounded(reader, BODY_SIZE_MAX);
    batch->body_size = (size_t)read_bounded(reader, BODY_SIZE_MAX + CIPHER_TAG_SIZE);
    read_into(reader, &batch->body_hash, sizeof batch->body_hash);
    reader_require(reader, records <= bytes && (records > 0) == (bytes > 0) &&
                               bytes <= batch->plain_size && entries_valid(batch->entries));
}

int batch_parse(struct batch *batch, struct slice wire, struct error *err)
{
    struct reader reader = reader_of(wire);
    const int code = log_format_read(&reader, batch_magic, "batch", err);

    *batch = (struct batch){0};
    if (code != 0)
        return code;
    read_header(&reader, batch);
    read_into(&reader, &batch->signature, sizeof batch->signature);
    batch->body = reader.rest;
    batch->whole = batch->body.size == batch->body_size;
    if (reader.failed || (!batch->whole && batch->body.size > 0))
        return error_set(err, EBADMSG, "a batch is malformed");
    batch->stub = slice_part(wire, 0, wire.size - batch->body.size);
    batch->digest = signed_digest(slice_part(wire, 0, batch->stub.size - SIGNATURE_SIZE));
    batch->tip.hash = batch_hash(&batch->digest, &batch->signature);
    return 0;
}

static int fail(const struct batch *batch, int code, const char *cause, struct error *err)
{
    return error_set(err, code, "batch %" PRIu64 " %s", batch->tip.height, cause);
}

int batch_check_body(const struct batch *batch, struct error *err)
{
    if (!batch->whole)
        return 0;
    const struct hash hash = hash_of(batch->body);
    if (!hash_equal(&hash, &batch->body_hash))
        return fail(batch, EBADMSG, "does not match its signed hash", err);
    return 0;
}

int batch_verify(const struct batch *batch, const struct charter *charter,
                 const struct batch *successor, struct error *err)
{
    const bool vouched = successor != NULL && hash_equal(&successor->previous, &batch->tip.hash);

    if (!hash_equal(&batch->log, &charter->id))
        return fail(batch, EKEYREJECTED, "belongs to another log", err);
    if (!vouched && !signature_valid(&charter->key, &batch->digest, &batch->signature))
        return fail(batch, EKEYREJECTED, "is not signed by the log's key", err);
    if (((batch->flags & BATCH_ENCRYPTED) != 0) != (charter->policy.encrypt != 0))
        return fail(batch, EBADMSG, "disagrees with the log about encryption", err);
    return batch_check_body(batch, err);
}

/* Points `text` at the plaintext, which may be in `scratch`. */
static int decrypt(const struct batch *batch, const struct secret *reading, uint8_t nonce,
                   struct slice *text, struct buffer *scratch, struct error *err)
{
    if (!(batch->flags & BATCH_ENCRYPTED))
        return 0;
    if (reading == NULL)
        return fail(batch, ENOKEY, "is encrypted", err);
    const struct secret key = batch_key(reading, batch->salt);
    if (!cipher_open(&key, nonce, *text, scratch))
        return fail(batch, EBADMSG, "does not decrypt", err);
    *text = buffer_slice(scratch);
    return 0;
}

int batch_decode_index(const struct batch *batch, const struct secret *reading,
                       struct payload *payload, struct error *err)
{
    struct slice index = batch->index;
    struct buffer scratch = {0};
    int code = decrypt(batch, reading, NONCE_INDEX, &index, &scratch, err);

    payload->size.records = batch->tip.totals.records - batch->before.records;
    payload->size.bytes = batch->tip.totals.bytes - batch->before.bytes;
    if (code == 0 && !payload_decode_index(payload, index))
        code = fail(batch, EBADMSG, "has a malformed index", err);
    buffer_free(&scratch);
    return code;
}

int batch_decode(const struct batch *batch, struct codec *codec, const struct secret *reading,
                 struct payload *payload, struct error *err)
{
    struct slice body = batch->body;
    struct buffer scratch = {0};
    int code = batch_decode_index(batch, reading, payload, err);

    if (code == 0)
        code = decrypt(batch, reading, NONCE_BODY, &body, &scratch, err);
    if (code == 0) {
        if (batch->flags & BATCH_COMPRESSED)
            decompress(codec, body, batch->plain_size, &payload->body);
        else
            buffer_put_slice(&payload->body, body);
        if (payload->body.size != batch->plain_size || !payload_decode_pieces(payload))
            code = fail(batch, EBADMSG, "has a malformed body", err);
    }
    buffer_free(&scratch);
    return code;
}

int batch_hash_records(const struct batch *batch, const struct payload *payload,
                       const struct secret *reading, struct hash *hashes, struct error *err)
{
    const struct secret *key = batch->flags & BATCH_ENCRYPTED ? reading : NULL;
    struct hash chain = batch->previous_record;

    if (chain_records(payload, batch->before.records, key, &chain, hashes) !=
            payload->size.records ||
        !hash_equal(&chain, &batch->tip.last_record))
        return fail(batch, EBADMSG, "holds other records than it signs for", err);
    return 0;
}
