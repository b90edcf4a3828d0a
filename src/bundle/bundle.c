#include "src/bundle/bundle.h"

#include "src/cluster/net.h"

#include <inttypes.h>
#include <string.h>

#define MAGIC "replfs bundle\n"
#define CHAIN_DOMAIN "replfs bundle 1"

enum {
    BUNDLE_VERSION = 1,
    MAGIC_BYTES = sizeof MAGIC - 1,
    HEADER_BYTES = MAGIC_BYTES + 2,
    KIND_LOG = 1,
    KIND_KV = 2,
};

/* Each checksum covers all before it, so a page that is dropped, repeated or moved is noticed. */
static struct hash chain_on(const struct hash *chain, struct slice bytes)
{
    const struct slice parts[] = {BYTES_OF(*chain), bytes};

    return hash_parts(CHAIN_DOMAIN, parts, COUNT_OF(parts));
}

void bundle_write_header(struct bundle_writer *writer, enum directory_kind kind, struct buffer *out)
{
    const size_t start = out->size;

    buffer_put(out, MAGIC, MAGIC_BYTES);
    buffer_put_u8(out, BUNDLE_VERSION);
    buffer_put_u8(out, kind == DIRECTORY_LOG ? KIND_LOG : KIND_KV);
    writer->chain = hash_of(slice_part(buffer_slice(out), start, HEADER_BYTES));
}

static void write_frame(struct bundle_writer *writer, struct slice page, struct buffer *out)
{
    writer->chain = chain_on(&writer->chain, page);
    buffer_put_u32(out, (uint32_t)page.size);
    buffer_put_slice(out, page);
    buffer_put_slice(out, BYTES_OF(writer->chain));
}

void bundle_write_page(struct bundle_writer *writer, struct slice page, struct buffer *out)
{
    if (page.size > 0)
        write_frame(writer, page, out);
}

void bundle_write_end(struct bundle_writer *writer, struct buffer *out)
{
    write_frame(writer, slice_text(""), out);
}

static struct slice unread(const struct bundle_reader *reader)
{
    return slice_part(buffer_slice(&reader->pending), reader->consumed,
                      reader->pending.size - reader->consumed);
}

void bundle_feed(struct bundle_reader *reader, struct slice bytes)
{
    if (reader->consumed > 0) {
        const struct slice rest = unread(reader);
        memmove(reader->pending.data, rest.data, rest.size);
        reader->pending.size = rest.size;
        reader->consumed = 0;
    }
    buffer_put_slice(&reader->pending, bytes);
}

static int read_header(struct bundle_reader *reader, struct error *err)
{
    const struct slice bytes = unread(reader);
    struct reader header = reader_of(bytes);

    if (!slice_starts_with(bytes, slice_of(MAGIC, MIN(bytes.size, (size_t)MAGIC_BYTES))))
        return error_set(err, EBADMSG, "this is not a bundle; 'replfs export' makes one");
    read_slice(&header, MAGIC_BYTES);
    const uint8_t version = read_u8(&header);
    const uint8_t kind = read_u8(&header);
    if (header.failed)
        return 0;
    if (version != BUNDLE_VERSION || (kind != KIND_LOG && kind != KIND_KV))
        return error_set(err, EPROTONOSUPPORT,
                         "the bundle is damaged or from a newer release (format %u, kind %u); "
                         "upgrade replfs",
                         version, kind);
    reader->kind = kind == KIND_LOG ? DIRECTORY_LOG : DIRECTORY_KV;
    reader->chain = hash_of(slice_part(bytes, 0, HEADER_BYTES));
    reader->consumed += HEADER_BYTES;
    reader->started = true;
    return 0;
}

static int refuse_page(const struct bundle_reader *reader, struct error *err)
{
    return error_set(err, EBADMSG, "the bundle is damaged in page %" PRIu64 "; use another copy",
                     reader->pages + 1);
}

static int read_frame(struct bundle_reader *reader, struct slice *page, struct error *err)
{
    struct reader frame = reader_of(unread(reader));
    const uint32_t size = read_u32(&frame);
    struct hash stored;

    if (size > MESSAGE_SIZE_MAX)
        return refuse_page(reader, err);
    const struct slice bytes = read_slice(&frame, size);
    read_into(&frame, stored.bytes, sizeof stored.bytes);
    if (frame.failed)
        return 0;
    const struct hash chain = chain_on(&reader->chain, bytes);
    if (!hash_equal(&chain, &stored))
        return refuse_page(reader, err);
    reader->chain = chain;
    reader->consumed = reader->pending.size - frame.rest.size;
    reader->ended = size == 0;
    reader->pages += size > 0;
    *page = bytes;
    return 0;
}

static int check_nothing_follows(const struct bundle_reader *reader, struct error *err)
{
    if (reader->ended && unread(reader).size > 0)
        return error_set(err, EBADMSG, "more follows the end of the bundle; give one at a time");
    return 0;
}

int bundle_next(struct bundle_reader *reader, struct slice *page, struct error *err)
{
    int code = reader->started ? 0 : read_header(reader, err);

    *page = (struct slice){0};
    if (code == 0 && reader->started && !reader->ended)
        code = read_frame(reader, page, err);
    return code == 0 ? check_nothing_follows(reader, err) : code;
}

int bundle_finish(const struct bundle_reader *reader, struct error *err)
{
    if (!reader->started && reader->pending.size == 0)
        return error_set(err, EBADMSG, "the input is empty; 'replfs export' makes a bundle");
    if (!reader->ended)
        return error_set(err, EBADMSG,
                         "the bundle is cut short after %" PRIu64 " whole pages; use another copy",
                         reader->pages);
    return check_nothing_follows(reader, err);
}

void bundle_reader_free(struct bundle_reader *reader)
{
    buffer_free(&reader->pending);
    *reader = (struct bundle_reader){0};
}
