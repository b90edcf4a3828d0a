#include "src/queue/message.h"

#include "src/util/memory.h"

#include <string.h>
#include <xxhash.h>

/* A mark is, from the top: how often the message was revived, its attempts, and whether it is dead.
 */
enum {
    MARK_DEAD = 1,
    MARK_ATTEMPT = 2,
    MARK_REVIVAL = 1 << 24,
    ID_LANE_DIGITS = 16,
    ID_NUMBER_DIGITS = LANE_NUMBER_BITS / 4,
};

static void digits_format(uint64_t value, size_t count, char *out)
{
    for (; count-- > 0; value >>= 4)
        out[count] = "0123456789abcdef"[value & 15];
}

struct label message_id_format(struct message_id id)
{
    struct label label = {{0}};

    digits_format(id.lane, ID_LANE_DIGITS, label.text);
    label.text[ID_LANE_DIGITS] = '-';
    digits_format(id.number, ID_NUMBER_DIGITS, label.text + ID_LANE_DIGITS + 1);
    return label;
}

static bool digits_parse(const char *text, size_t count, uint64_t *out)
{
    *out = 0;
    for (size_t i = 0; i < count; i++) {
        const bool decimal = text[i] >= '0' && text[i] <= '9';
        if (!decimal && (text[i] < 'a' || text[i] > 'f'))
            return false;
        *out = *out << 4 | (uint64_t)(decimal ? text[i] - '0' : text[i] - 'a' + 10);
    }
    return true;
}

bool message_id_parse(const char *text, struct message_id *out)
{
    return strlen(text) == MESSAGE_ID_LENGTH && text[ID_LANE_DIGITS] == '-' &&
           digits_parse(text, ID_LANE_DIGITS, &out->lane) &&
           digits_parse(text + ID_LANE_DIGITS + 1, ID_NUMBER_DIGITS, &out->number);
}

bool message_id_equal(struct message_id a, struct message_id b)
{
    return a.lane == b.lane && a.number == b.number;
}

uint64_t mark_attempts(uint64_t mark)
{
    return mark % MARK_REVIVAL / MARK_ATTEMPT;
}

bool mark_is_dead(uint64_t mark)
{
    return (mark & MARK_DEAD) != 0;
}

uint64_t mark_after_failure(uint64_t mark, uint64_t max_attempts)
{
    mark += MARK_ATTEMPT;
    return mark_attempts(mark) >= max_attempts ? mark_buried(mark) : mark;
}

uint64_t mark_buried(uint64_t mark)
{
    return mark | MARK_DEAD;
}

uint64_t mark_revived(uint64_t mark)
{
    return (mark / MARK_REVIVAL + 1) * MARK_REVIVAL;
}

uint64_t queue_mix(uint64_t a, uint64_t b)
{
    uint8_t bytes[16];

    store_u64(bytes, a);
    store_u64(bytes + 8, b);
    return XXH3_64bits(bytes, sizeof bytes);
}

uint64_t message_checksum(uint64_t lane, const struct message *message)
{
    const uint64_t fields[] = {lane, message->number, message->id.lane, message->id.number,
                               (uint64_t)message->time_ns};
    uint8_t bytes[sizeof fields];

    for (size_t i = 0; i < COUNT_OF(fields); i++)
        store_u64(bytes + i * 8, fields[i]);
    return XXH3_64bits_withSeed(message->body.data, message->body.size,
                                XXH3_64bits(bytes, sizeof bytes));
}

void message_pile_add(struct message_pile *pile, const struct message *message)
{
    pile->messages = grow(pile->messages, pile->count, sizeof *message);
    pile->messages[pile->count] = *message;
    pile->messages[pile->count++].body.data = duplicate(message->body.data, message->body.size);
    pile->size += message->body.size;
}

void message_pile_free(struct message_pile *pile)
{
    for (size_t i = 0; i < pile->count; i++)
        free((void *)pile->messages[i].body.data);
    free(pile->messages);
    *pile = (struct message_pile){0};
}

void number_runs_add(struct number_runs *runs, struct number_run run)
{
    if (runs->count > 0 && run.first <= runs->runs[runs->count - 1].end) {
        runs->runs[runs->count - 1].end = MAX(runs->runs[runs->count - 1].end, run.end);
        return;
    }
    runs->runs = grow(runs->runs, runs->count, sizeof *runs->runs);
    runs->runs[runs->count++] = run;
}

void number_runs_encode(const struct number_runs *runs, struct buffer *out)
{
    uint64_t end = 0;

    buffer_put_varint(out, runs->count);
    for (size_t i = 0; i < runs->count; i++) {
        buffer_put_varint(out, runs->runs[i].first - end);
        buffer_put_varint(out, runs->runs[i].end - runs->runs[i].first);
        end = runs->runs[i].end;
    }
}

void number_runs_decode(struct number_runs *runs, struct reader *reader)
{
    uint64_t end = 0;

    for (uint64_t left = read_bounded(reader, UPDATE_ITEMS_MAX); left > 0; left--) {
        struct number_run run = {.first = end + read_bounded(reader, LANE_END)};
        run.end = run.first + read_bounded(reader, LANE_END);
        reader_require(reader, end < run.first && run.first < run.end && run.end <= LANE_END);
        if (reader->failed)
            return;
        number_runs_add(runs, run);
        end = run.end;
    }
}

bool number_runs_have(const struct number_runs *runs, size_t *position, uint64_t number)
{
    while (*position < runs->count && runs->runs[*position].end <= number)
        ++*position;
    return *position < runs->count && runs->runs[*position].first <= number;
}

size_t lane_head_rank(const struct lane_head *head, const struct public_key *id)
{
    size_t rank = 0;

    while (rank < head->owners.size / KEY_SIZE &&
           memcmp(head->owners.data + rank * KEY_SIZE, id->bytes, KEY_SIZE) != 0)
        rank++;
    return rank;
}

void lane_head_encode(const struct lane_head *head, struct buffer *out)
{
    buffer_put_u64(out, head->id);
    buffer_put_u64(out, head->queue);
    buffer_put_varint(out, head->owners.size / KEY_SIZE);
    buffer_put_slice(out, head->owners);
    buffer_put_varint(out, head->term);
}

void lane_head_decode(struct lane_head *head, struct reader *reader)
{
    head->id = read_u64(reader);
    head->queue = read_u64(reader);
    head->owners = read_slice(reader, (size_t)read_bounded(reader, LANE_OWNERS_MAX) * KEY_SIZE);
    head->term = read_bounded(reader, LANE_TERM_MAX);
    reader_require(reader, head->owners.size > 0);
    for (size_t a = 0; !reader->failed && a < head->owners.size; a += KEY_SIZE) {
        for (size_t b = 0; b < a; b += KEY_SIZE)
            reader_require(reader, !slice_equal(slice_part(head->owners, a, KEY_SIZE),
                                                slice_part(head->owners, b, KEY_SIZE)));
    }
}

void update_add_marking(struct update *update, uint64_t number, uint64_t mark)
{
    update->markings = grow(update->markings, update->marking_count, sizeof *update->markings);
    update->markings[update->marking_count++] = (struct marking){number, mark};
}

void update_add_message(struct update *update, const struct message *message)
{
    update->messages = grow(update->messages, update->message_count, sizeof *update->messages);
    update->messages[update->message_count++] = *message;
}

static void message_encode(uint64_t lane, const struct message *message, uint64_t previous,
                           struct buffer *out)
{
    const bool moved = !message_id_equal(message->id, (struct message_id){lane, message->number});

    buffer_put_varint(out, message->number - previous);
    buffer_put_varint(out, moved ? message->id.number : 0);
    if (moved)
        buffer_put_u64(out, message->id.lane);
    buffer_put_u64(out, (uint64_t)message->time_ns);
    buffer_put_varint(out, message->mark);
    buffer_put_u64(out, message->checksum);
    buffer_put_sized(out, message->body);
}

static struct message message_decode(uint64_t lane, uint64_t previous, struct reader *reader)
{
    struct message message = {.number = previous + read_bounded(reader, LANE_END)};
    const uint64_t first_number = read_bounded(reader, LANE_END - 1);

    message.id = first_number != 0 ? (struct message_id){read_u64(reader), first_number}
                                   : (struct message_id){lane, message.number};
    message.time_ns = (int64_t)read_u64(reader);
    message.mark = read_bounded(reader, INT64_MAX);
    message.checksum = read_u64(reader);
    message.body = read_sized(reader, QUEUE_BODY_SIZE_MAX);
    reader_require(reader, message.number > previous && message.number < LANE_END &&
                               message.checksum == message_checksum(lane, &message));
    return message;
}

void update_encode(const struct update *update, struct buffer *out)
{
    buffer_put_u8(out, QUEUE_FORMAT);
    lane_head_encode(&update->head, out);
    number_runs_encode(&update->finished, out);
    buffer_put_varint(out, update->marking_count);
    for (size_t i = 0; i < update->marking_count; i++) {
        buffer_put_varint(out, update->markings[i].number);
        buffer_put_varint(out, update->markings[i].mark);
    }
    buffer_put_varint(out, update->message_count);
    for (size_t i = 0; i < update->message_count; i++)
        message_encode(update->head.id, &update->messages[i],
                       i > 0 ? update->messages[i - 1].number : 0, out);
}

int queue_format_read(struct reader *reader, struct error *err)
{
    const uint8_t format = read_u8(reader);

    if (format > QUEUE_FORMAT)
        return error_set(err, EPROTONOSUPPORT,
                         "queue format %u is newer than this release reads; upgrade replfs here",
                         format);
    reader_require(reader, format == QUEUE_FORMAT);
    return 0;
}

int update_decode(struct update *update, struct slice bytes, struct error *err)
{
    struct reader reader = reader_of(bytes);
    uint64_t previous = 0;

    *update = (struct update){0};
    if (queue_format_read(&reader, err) != 0)
        return EPROTONOSUPPORT;
    lane_head_decode(&update->head, &reader);
    number_runs_decode(&update->finished, &reader);
    for (uint64_t left = read_bounded(&reader, UPDATE_ITEMS_MAX); left > 0 && !reader.failed;
         left--) {
        const uint64_t number = read_bounded(&reader, LANE_END - 1);
        update_add_marking(update, number, read_bounded(&reader, INT64_MAX));
    }
    for (uint64_t left = read_bounded(&reader, UPDATE_ITEMS_MAX); left > 0 && !reader.failed;
         left--) {
        const struct message message = message_decode(update->head.id, previous, &reader);
        update_add_message(update, &message);
        previous = message.number;
    }
    if (!reader_done(&reader))
        return error_set(err, EBADMSG, "an update of a queue is malformed or fails its checksum");
    return 0;
}

void update_free(struct update *update)
{
    free(update->finished.runs);
    free(update->markings);
    free(update->messages);
    *update = (struct update){0};
}
