#include "src/log/payload.h"

#include "src/log/entry.h"

#include <string.h>

enum {
    MODE_BITS = 07777,
    FILE_ENTRY_SIZE_MIN = 39,
    RECEIPT_SIZE_MIN = 26
};

void payload_free(struct payload *payload)
{
    free(payload->files);
    free(payload->receipts);
    free(payload->pieces);
    buffer_free(&payload->body);
    *payload = (struct payload){0};
}

uint32_t payload_add_file(struct payload *payload, const struct file_state *state)
{
    payload->files = grow(payload->files, payload->file_count, sizeof *payload->files);
    payload->files[payload->file_count] = (struct file_entry){.state = *state};
    return (uint32_t)payload->file_count++;
}

void payload_add_receipt(struct payload *payload, const struct receipt *receipt)
{
    payload->receipts = grow(payload->receipts, payload->receipt_count, sizeof *receipt);
    payload->receipts[payload->receipt_count++] = *receipt;
}

void payload_add_piece(struct payload *payload, uint32_t file, struct slice data, bool by_line,
                       uint32_t records, int64_t time_ns)
{
    payload->pieces = grow(payload->pieces, payload->piece_count, sizeof *payload->pieces);
    payload->pieces[payload->piece_count++] = (struct piece){
        .file = file,
        .offset = (uint32_t)payload->size.bytes,
        .size = (uint32_t)data.size,
        .by_line = by_line,
        .time_ns = time_ns,
    };
    buffer_put_slice(&payload->body, data);
    payload->size.records += records;
    payload->size.bytes += data.size;
    payload->files[file].added += data.size;
    payload->files[file].state.size += data.size;
}

void payload_finish(struct payload *payload)
{
    uint64_t time_ns = 0;

    for (size_t i = 0; i < payload->piece_count; i++) {
        const struct piece *piece = &payload->pieces[i];
        buffer_put_varint(&payload->body, piece->file);
        buffer_put_varint(&payload->body, (uint64_t)piece->size << 1 | piece->by_line);
        /* The difference wraps when the clock has gone back. */
        buffer_put_varint(&payload->body, (uint64_t)piece->time_ns - time_ns);
        time_ns = (uint64_t)piece->time_ns;
    }
}

void file_entry_put(struct buffer *out, const struct file_entry *entry)
{
    const struct file_state *state = &entry->state;

    buffer_put_u64(out, state->id);
    buffer_put_u64(out, state->parent);
    buffer_put_sized(out, slice_text(state->name));
    buffer_put_varint(out, state->flags);
    buffer_put_varint(out, state->mode);
    buffer_put_u64(out, (uint64_t)state->modified_ns);
    buffer_put_u64(out, (uint64_t)state->accessed_ns);
    buffer_put_varint(out, state->first_height);
    buffer_put_varint(out, state->size);
    buffer_put_varint(out, entry->added);
}

void file_entry_read(struct reader *reader, struct file_entry *entry)
{
    struct file_state *state = &entry->state;

    state->id = read_u64(reader);
    state->parent = read_u64(reader);
    const struct slice name = read_sized(reader, NAME_SIZE_MAX);
    reader_require(reader, state->id != FILE_ROOT && name_check(name, NULL) == 0);
    memset(state->name, 0, sizeof state->name);
    if (name.size > 0)
        memcpy(state->name, name.data, name.size);
    state->flags = (uint32_t)read_bounded(reader, FILE_FLAGS_ALL);
    state->mode = (uint32_t)read_bounded(reader, MODE_BITS);
    state->modified_ns = (int64_t)read_u64(reader);
    state->accessed_ns = (int64_t)read_u64(reader);
    state->first_height = read_bounded(reader, HEIGHT_MAX);
    state->size = read_bounded(reader, INT64_MAX);
    entry->added = read_bounded(reader, MIN(state->size, RECORD_SIZE_MAX));
}

void payload_encode_index(const struct payload *payload, struct buffer *out)
{
    buffer_put_varint(out, payload->file_count);
    for (size_t i = 0; i < payload->file_count; i++)
        file_entry_put(out, &payload->files[i]);
    buffer_put_varint(out, payload->receipt_count);
    for (size_t i = 0; i < payload->receipt_count; i++) {
        const struct receipt *receipt = &payload->receipts[i];
        buffer_put(out, receipt->key, sizeof receipt->key);
        buffer_put_u64(out, receipt->request);
        buffer_put_varint(out, receipt->first);
        buffer_put_varint(out, receipt->last);
    }
}

bool payload_decode_index(struct payload *payload, struct slice index)
{
    struct reader reader = reader_of(index);

    payload->file_count = (size_t)read_bounded(&reader, index.size / FILE_ENTRY_SIZE_MIN);
    payload->files = reallocate(NULL, payload->file_count, sizeof *payload->files);
    for (size_t i = 0; i < payload->file_count; i++)
        file_entry_read(&reader, &payload->files[i]);
    payload->receipt_count = (size_t)read_bounded(&reader, index.size / RECEIPT_SIZE_MIN);
    payload->receipts = reallocate(NULL, payload->receipt_count, sizeof *payload->receipts);
    for (size_t i = 0; i < payload->receipt_count; i++) {
        struct receipt *receipt = &payload->receipts[i];
        read_into(&reader, receipt->key, sizeof receipt->key);
        receipt->request = read_u64(&reader);
        receipt->first = read_bounded(&reader, INT64_MAX);
        receipt->last = read_bounded(&reader, INT64_MAX);
    }
    return reader_done(&reader);
}

static bool pieces_match_index(const struct payload *payload)
{
    uint64_t *added = allocate(payload->file_count * sizeof *added);
    bool match = true;

    for (size_t i = 0; i < payload->piece_count; i++)
        added[payload->pieces[i].file] += payload->pieces[i].size;
    for (size_t i = 0; i < payload->file_count; i++)
        match = match && added[i] == payload->files[i].added;
    free(added);
    return match;
}

bool payload_decode_pieces(struct payload *payload)
{
    struct reader reader = reader_of(buffer_slice(&payload->body));
    uint64_t offset = 0;
    uint64_t time_ns = 0;

    read_slice(&reader, payload->size.bytes);
    while (reader_more(&reader) && payload->piece_count < payload->size.records) {
        const uint64_t file = read_varint(&reader);
        const uint64_t shape = read_varint(&reader);
        const uint64_t size = shape >> 1;
        time_ns += read_varint(&reader);
        if (file >= payload->file_count || size == 0 || size > payload->size.bytes - offset)
            return false;
        payload->pieces = grow(payload->pieces, payload->piece_count, sizeof *payload->pieces);
        payload->pieces[payload->piece_count++] = (struct piece){
            .file = (uint32_t)file,
            .offset = (uint32_t)offset,
            .size = (uint32_t)size,
            .by_line = (shape & 1) != 0,
            .time_ns = (int64_t)time_ns,
        };
        offset += size;
    }
    return reader_done(&reader) && offset == payload->size.bytes && pieces_match_index(payload);
}

bool record_walk_next(struct record_walk *walk, struct record *out)
{
    const struct payload *payload = walk->payload;

    if (walk->piece == payload->piece_count)
        return false;
    const struct piece *piece = &payload->pieces[walk->piece];
    const uint8_t *start = payload->body.data + walk->offset;
    const size_t rest = piece->offset + piece->size - walk->offset;
    const uint8_t *line_end = piece->by_line ? memchr(start, '\n', rest) : NULL;

    out->file = payload->files[piece->file].state.id;
    out->time_ns = piece->time_ns;
    out->body = slice_of(start, line_end != NULL ? (size_t)(line_end - start) + 1 : rest);
    walk->offset += (uint32_t)out->body.size;
    if (out->body.size == rest)
        walk->piece++;
    return true;
}

struct hash record_hash(const struct record *record, uint64_t number,
                        const struct hash *predecessor, const struct secret *salt)
{
    /* Laid out whole, because one call hashes it faster than five. */
    struct {
        char domain[16];
        uint8_t number[8];
        uint8_t time[8];
        uint8_t file[8];
        struct hash predecessor;
        struct hash body;
        struct secret salt;
    } header = {
        .domain = "replfs record 1",
        .predecessor = *predecessor,
        .body = hash_of(record->body),
    };

    store_u64(header.number, number);
    store_u64(header.time, (uint64_t)record->time_ns);
    store_u64(header.file, record->file);
    if (salt != NULL)
        header.salt = *salt;
    return hash_of(slice_of(&header, sizeof header - (salt != NULL ? 0 : sizeof header.salt)));
}

void payload_copy_file(const struct payload *payload, uint32_t file, uint64_t skip, size_t size,
                       struct buffer *out)
{
    for (size_t i = 0; i < payload->piece_count && size > 0; i++) {
        const struct piece *piece = &payload->pieces[i];
        if (piece->file != file)
            continue;
        const size_t passed = MIN(skip, piece->size);
        const size_t taken = MIN(size, piece->size - passed);
        buffer_put(out, payload->body.data + piece->offset + passed, taken);
        skip -= passed;
        size -= taken;
    }
}

uint32_t payload_find_file(const struct payload *payload, uint64_t id)
{
    uint32_t place = 0;

    while (place < payload->file_count && payload->files[place].state.id != id)
        place++;
    return place;
}
