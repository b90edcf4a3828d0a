#include "src/sync/frame.h"

/* Far above any real count, and low enough that sums of them cannot wrap. */
#define PART_COUNT_MAX (UINT64_C(1) << 56)

struct reader message_frames(struct slice message)
{
    struct reader reader = reader_of(message);

    read_u8(&reader);
    return reader;
}

bool frame_next(struct reader *frames, struct frame *frame)
{
    if (!reader_more(frames))
        return false;
    frame->type = read_u8(frames);
    frame->topic = read_varint(frames);
    frame->payload = read_sized(frames, frames->rest.size);
    return !frames->failed;
}

void frame_put(struct buffer *message, enum frame_type type, enum topic_id topic,
               struct slice payload)
{
    buffer_put_u8(message, (uint8_t)type);
    buffer_put_varint(message, topic);
    buffer_put_sized(message, payload);
}

void range_put(struct buffer *out, struct range range)
{
    uint8_t first[8];

    store_u64(first, range.first);
    buffer_put_u8(out, range.bits);
    buffer_put(out, first, (range.bits + 7U) / 8);
}

struct range range_read(struct reader *reader)
{
    uint8_t first[8] = {0};
    const uint8_t bits = read_u8(reader);

    reader_require(reader, bits <= 64 && bits % 4 == 0);
    if (reader->failed)
        return (struct range){0};
    read_into(reader, first, (bits + 7U) / 8);
    reader_require(reader, bits % 8 == 0 || first[bits / 8] % 16 == 0);
    return (struct range){.first = load_u64(first), .bits = bits};
}

void parts_put(struct buffer *out, const struct summary parts[RANGE_PARTS])
{
    uint64_t present = 0;

    for (size_t part = 0; part < RANGE_PARTS; part++)
        present |= (uint64_t)(parts[part].count > 0) << part;
    buffer_put_varint(out, present);
    for (size_t part = 0; part < RANGE_PARTS; part++) {
        if (parts[part].count > 0) {
            buffer_put_varint(out, parts[part].count);
            buffer_put_u64(out, parts[part].fingerprint);
        }
    }
}

void parts_read(struct reader *reader, struct summary parts[RANGE_PARTS])
{
    const uint64_t present = read_bounded(reader, UINT16_MAX);

    for (size_t part = 0; part < RANGE_PARTS; part++) {
        parts[part] = (struct summary){0};
        if ((present >> part & 1) != 0) {
            parts[part].count = read_bounded(reader, PART_COUNT_MAX);
            parts[part].fingerprint = read_u64(reader);
            reader_require(reader, parts[part].count > 0);
        }
    }
}

void item_list_add(struct item_list *list, struct slice item)
{
    list->common_size = list->count == 0 || list->common_size == item.size ? item.size : 0;
    list->count++;
    buffer_put_sized(&list->sized, item);
}

void item_list_put(struct buffer *out, struct item_list *list)
{
    struct reader reader = reader_of(buffer_slice(&list->sized));

    buffer_put_varint(out, list->common_size);
    if (list->common_size == 0) {
        buffer_put_slice(out, reader.rest);
    } else {
        while (reader_more(&reader))
            buffer_put_slice(out, read_sized(&reader, ITEM_SIZE_MAX));
    }
    buffer_free(&list->sized);
    *list = (struct item_list){0};
}

struct item_reader item_reader_of(struct reader *reader)
{
    return (struct item_reader){.reader = reader,
                                .common_size = (size_t)read_bounded(reader, ITEM_SIZE_MAX)};
}

bool item_next(struct item_reader *items, struct slice *item)
{
    if (!reader_more(items->reader))
        return false;
    *item = items->common_size > 0 ? read_slice(items->reader, items->common_size)
                                   : read_sized(items->reader, ITEM_SIZE_MAX);
    return !items->reader->failed;
}

static bool items_valid(struct reader *reader)
{
    struct item_reader items = item_reader_of(reader);
    struct slice item;
    size_t count = 0;

    while (item_next(&items, &item))
        reader_require(reader, ++count <= FRAME_ITEMS_MAX);
    return reader_done(reader);
}

static bool frame_valid(const struct frame *frame)
{
    struct reader reader = reader_of(frame->payload);
    struct summary parts[RANGE_PARTS];

    switch (frame->type) {
    case FRAME_FINGERPRINT:
        return frame->payload.size == 0 || frame->payload.size == sizeof(uint64_t);
    case FRAME_PARTS:
        reader_require(&reader, range_read(&reader).bits <= 60);
        parts_read(&reader, parts);
        return reader_done(&reader);
    case FRAME_LIST:
        range_read(&reader);
        return items_valid(&reader);
    case FRAME_ITEMS:
        return items_valid(&reader);
    case FRAME_WANT:
        return frame->payload.size <= WANT_SIZE_MAX;
    case FRAME_FAILED:
        return frame->payload.size <= FAILURE_SIZE_MAX;
    default:
        return true;
    }
}

int message_check(struct slice message, struct error *err)
{
    struct reader reader = reader_of(message);
    const uint8_t version = read_u8(&reader);
    struct frame frame;
    size_t count = 0;
    size_t range_count = 0;

    if (version > GOSSIP_VERSION)
        return error_set(err, EPROTONOSUPPORT,
                         "the gossip message has version %u and this release reads %d; upgrade "
                         "replfs on the older node",
                         version, GOSSIP_VERSION);
    reader_require(&reader, version > 0);
    while (frame_next(&reader, &frame)) {
        range_count += frame.type == FRAME_FINGERPRINT || frame.type == FRAME_PARTS ||
                       frame.type == FRAME_LIST;
        reader_require(&reader, ++count <= FRAMES_MAX && range_count <= RANGE_FRAMES_MAX &&
                                    frame_valid(&frame));
    }
    return reader_done(&reader) ? 0 : error_set(err, EBADMSG, "the gossip message is malformed");
}
