/* The layouts are those of https://www.sqlite.org/fileformat2.html. */
#include "src/store/remains.h"

#include "src/store/files.h"
#include "src/store/page.h"
#include "src/store/wal.h"
#include "src/util/map.h"
#include "src/util/memory.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    INDEX_INTERIOR = 2,
    TABLE_INTERIOR = 5,
    INDEX_LEAF = 10,
    TABLE_LEAF = 13,
    MAP_ENTRY_BYTES = 5,
    MAP_ENTRIES = PAGE_USABLE_BYTES / MAP_ENTRY_BYTES,
    MAP_TREE_PAGE = 5,
    PAYLOAD_BYTES_MAX = 64 << 20,
};

enum visit {
    UNVISITED,
    VISITED,
    BAD,
};

struct remains {
    int fd;
    int wal_fd;
    struct wal_contents wal;
    struct map frames; /* A page's number to its newest struct wal_frame. */
    uint32_t page_count;
    uint64_t bad_pages;

    uint8_t *visits;    /* Two bits of enum visit for each page. */
    struct map cut_off; /* The pages past the end of the file that the table points to. */
    bool orphans_possible;
    bool scavenging;
    uint32_t *stack;
    size_t stack_count;
    size_t first_child; /* Where in the stack the current page's cells began to push. */

    /* The page whose cells are being given. */
    uint8_t page[PAGE_BYTES];
    uint8_t type;
    struct reader cell_pointers;
    struct buffer payload;
};

int remains_open(struct remains **out, const char *path, struct error *err)
{
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    struct stat file = {0};

    if (fd < 0)
        return error_set(err, errno, "cannot read %s: %s", path, strerror(errno));
    struct remains *remains = allocate(sizeof *remains);
    remains->fd = fd;
    remains->wal_fd = open(file_name(path, WAL_SUFFIX).text, O_RDONLY | O_CLOEXEC);
    remains->wal = wal_read(remains->wal_fd, wal_mark_read(path));
    fstat(fd, &file);
    remains->page_count = (uint32_t)MIN(file.st_size / PAGE_BYTES, INT32_MAX);
    for (size_t i = 0; i < remains->wal.committed.frames; i++) {
        struct wal_frame *frame = &remains->wal.frames[i];
        map_put(&remains->frames, KEY_OF(frame->page), frame);
        if (frame->sound && frame->page <= INT32_MAX)
            remains->page_count = MAX(remains->page_count, frame->page);
    }
    remains->visits = allocate(remains->page_count / 4 + 1);
    *out = remains;
    return 0;
}

void remains_close(struct remains *remains)
{
    close(remains->fd);
    if (remains->wal_fd >= 0)
        close(remains->wal_fd);
    map_clear(&remains->frames, NULL);
    map_clear(&remains->cut_off, NULL);
    buffer_free(&remains->payload);
    free(remains->wal.frames);
    free(remains->visits);
    free(remains->stack);
    free(remains);
}

uint64_t remains_bad_pages(const struct remains *remains)
{
    return remains->bad_pages;
}

static bool read_page(const struct remains *remains, uint32_t number, uint8_t *page)
{
    const struct wal_frame *frame = map_get(&remains->frames, KEY_OF(number));

    if (frame != NULL) {
        const off_t offset =
            WAL_HEADER_BYTES + (frame - remains->wal.frames) * FRAME_BYTES + FRAME_HEADER_BYTES;
        return frame->sound && pread(remains->wal_fd, page, PAGE_BYTES, offset) == PAGE_BYTES;
    }
    return number > 0 &&
           pread(remains->fd, page, PAGE_BYTES, (off_t)(number - 1) * PAGE_BYTES) == PAGE_BYTES &&
           page_sound(page, number);
}

uint32_t remains_version(struct remains *remains)
{
    uint8_t page[PAGE_BYTES];

    return read_page(remains, 1, page) ? page_u32(page + USER_VERSION_OFFSET) : 0;
}

static enum visit visit_of(const struct remains *remains, uint32_t number)
{
    return (enum visit)(remains->visits[number / 4] >> number % 4 * 2 & 3);
}

static void set_visit(struct remains *remains, uint32_t number, enum visit visit)
{
    const unsigned shift = number % 4 * 2;

    remains->visits[number / 4] =
        (uint8_t)((remains->visits[number / 4] & ~(3U << shift)) | (unsigned)visit << shift);
}

static void push(struct remains *remains, uint32_t number)
{
    if (number == 0 || number > remains->page_count) {
        /* The file was cut short. What lay below this page may still be in the rest. */
        remains->bad_pages++;
        remains->orphans_possible = true;
        if (number != 0)
            map_put(&remains->cut_off, KEY_OF(number), remains);
    } else if (visit_of(remains, number) == UNVISITED) {
        set_visit(remains, number, VISITED);
        remains->stack = grow(remains->stack, remains->stack_count, sizeof number);
        remains->stack[remains->stack_count++] = number;
    }
}

static bool lost_in_this_table(const struct remains *remains, uint32_t number)
{
    return number <= remains->page_count ? visit_of(remains, number) == BAD
                                         : map_get(&remains->cut_off, KEY_OF(number)) != NULL;
}

static void push_leaves(struct remains *remains, uint32_t first, uint32_t last)
{
    uint8_t page[PAGE_BYTES];

    for (uint32_t number = first; number <= last; number++)
        if (read_page(remains, number, page) && page[0] == TABLE_LEAF)
            push(remains, number);
}

/* The pointer maps of an auto-vacuum database name the parent of every page in use. They lead to
 * the children of a bad page, and never to a free page that still holds deleted rows. */
static void push_orphans(struct remains *remains)
{
    uint8_t map[PAGE_BYTES];

    remains->orphans_possible = false;
    for (uint32_t first = 2; first <= remains->page_count; first += MAP_ENTRIES + 1) {
        const uint32_t at = first == PAGE_OF_LOCKS ? first + 1 : first;
        const uint32_t last = MIN(first + MAP_ENTRIES, remains->page_count);
        if (!read_page(remains, at, map)) {
            if (remains->scavenging)
                push_leaves(remains, at + 1, last);
            continue;
        }
        struct reader entries = reader_of(slice_of(map, PAGE_USABLE_BYTES));
        for (uint32_t page = at + 1; page <= last; page++) {
            const uint8_t type = read_u8(&entries);
            const uint32_t parent = read_u32(&entries);
            if (type == MAP_TREE_PAGE && lost_in_this_table(remains, parent))
                push(remains, page);
        }
    }
}

void remains_seek(struct remains *remains, uint32_t root_page, bool scavenge)
{
    remains->scavenging = scavenge;
    memset(remains->visits, 0, remains->page_count / 4 + 1);
    map_clear(&remains->cut_off, NULL);
    remains->stack_count = 0;
    remains->first_child = 0;
    remains->orphans_possible = false;
    remains->cell_pointers = (struct reader){0};
    push(remains, root_page);
}

static size_t read_u16(struct reader *reader)
{
    const size_t high = read_u8(reader);

    return high << 8 | read_u8(reader);
}

/* SQLite's varint: big-endian groups of seven bits, and a ninth byte of eight. */
static uint64_t read_sqlite_varint(struct reader *reader)
{
    uint64_t value = 0;

    for (int i = 0; i < 8; i++) {
        const uint8_t byte = read_u8(reader);
        value = value << 7 | (byte & 0x7fU);
        if (byte < 0x80)
            return value;
    }
    return value << 8 | read_u8(reader);
}

static struct reader page_from(const uint8_t *page, size_t offset)
{
    struct reader reader = reader_of(slice_of(page, PAGE_USABLE_BYTES));

    read_slice(&reader, offset);
    return reader;
}

static void enter_page(struct remains *remains, uint32_t number)
{
    const bool sound = read_page(remains, number, remains->page);
    struct reader header = page_from(remains->page, number == 1 ? DATABASE_HEADER_BYTES : 0);
    const uint8_t type = read_u8(&header);
    const bool interior = type == INDEX_INTERIOR || type == TABLE_INTERIOR;

    if (!sound || (!interior && type != INDEX_LEAF && type != TABLE_LEAF)) {
        set_visit(remains, number, BAD);
        remains->bad_pages++;
        remains->orphans_possible = true;
        return;
    }
    read_slice(&header, 2);
    const size_t cells = read_u16(&header);
    read_slice(&header, 3);
    if (interior)
        push(remains, read_u32(&header));
    remains->type = type;
    remains->cell_pointers = reader_of(read_slice(&header, 2 * cells));
}

/* How much of a payload lies in its cell. */
static size_t local_size(size_t size, bool of_table)
{
    const size_t most =
        of_table ? PAGE_USABLE_BYTES - 35 : (PAGE_USABLE_BYTES - 12) * 64 / 255 - 23;
    const size_t least = (PAGE_USABLE_BYTES - 12) * 32 / 255 - 23;

    if (size <= most)
        return size;
    const size_t fitted = least + (size - least) % (PAGE_USABLE_BYTES - 4);
    return fitted <= most ? fitted : least;
}

static bool gather_payload(struct remains *remains, struct reader *cell, size_t size)
{
    const size_t local = local_size(size, remains->type == TABLE_LEAF);
    uint8_t overflow[PAGE_BYTES];

    remains->payload.size = 0;
    buffer_put_slice(&remains->payload, read_slice(cell, local));
    uint32_t next = local < size ? read_u32(cell) : 0;
    while (!cell->failed && remains->payload.size < size) {
        if (!read_page(remains, next, overflow)) {
            remains->bad_pages++;
            return false;
        }
        next = page_u32(overflow);
        buffer_put(&remains->payload, overflow + sizeof next,
                   MIN(size - remains->payload.size, PAGE_USABLE_BYTES - sizeof next));
    }
    return !cell->failed && next == 0;
}

static struct column read_column(struct reader *body, uint64_t serial_type)
{
    static const uint8_t integer_sizes[] = {0, 1, 2, 3, 4, 6, 8};

    if (serial_type == 0)
        return (struct column){.type = COLUMN_NULL};
    if (serial_type == 8 || serial_type == 9)
        return (struct column){.type = COLUMN_INTEGER, .integer = serial_type == 9};
    if (serial_type >= 12)
        return (struct column){.type = serial_type % 2 == 0 ? COLUMN_BLOB : COLUMN_TEXT,
                               .bytes = read_slice(body, (serial_type - 12) / 2)};
    /* No table holds floating point. */
    reader_require(body, serial_type < COUNT_OF(integer_sizes));
    uint64_t value = (uint64_t)(int64_t)(int8_t)read_u8(body);
    for (size_t i = 1; !body->failed && i < integer_sizes[serial_type]; i++)
        value = value << 8 | read_u8(body);
    return (struct column){.type = COLUMN_INTEGER, .integer = (int64_t)value};
}

static bool parse_record(struct slice payload, struct row *row)
{
    struct reader body = reader_of(payload);
    struct reader peek = body;
    struct reader header = reader_of(read_slice(&body, read_sqlite_varint(&peek)));

    read_sqlite_varint(&header);
    for (row->count = 0; reader_more(&header) && row->count < ROW_COLUMNS_MAX; row->count++)
        row->columns[row->count] = read_column(&body, read_sqlite_varint(&header));
    return reader_done(&header) && reader_done(&body);
}

static bool read_cell(struct remains *remains, struct row *row)
{
    struct reader cell = page_from(remains->page, read_u16(&remains->cell_pointers));

    if (remains->type == INDEX_INTERIOR || remains->type == TABLE_INTERIOR)
        push(remains, read_u32(&cell));
    if (remains->type == TABLE_INTERIOR)
        return false;
    const uint64_t size = read_sqlite_varint(&cell);
    row->has_rowid = remains->type == TABLE_LEAF;
    row->rowid = row->has_rowid ? (int64_t)read_sqlite_varint(&cell) : 0;
    return size <= PAYLOAD_BYTES_MAX && gather_payload(remains, &cell, size) &&
           parse_record(buffer_slice(&remains->payload), row);
}

static void reverse_from(struct remains *remains, size_t first)
{
    for (size_t low = first, high = remains->stack_count; low + 1 < high; low++, high--) {
        const uint32_t swapped = remains->stack[low];
        remains->stack[low] = remains->stack[high - 1];
        remains->stack[high - 1] = swapped;
    }
}

bool remains_next(struct remains *remains, struct row *row)
{
    for (;;) {
        while (reader_more(&remains->cell_pointers))
            if (read_cell(remains, row))
                return true;
        /* Children from left to right, so that rows are inserted in about their order. */
        reverse_from(remains, remains->first_child);
        if (remains->stack_count == 0 && remains->orphans_possible)
            push_orphans(remains);
        remains->first_child = remains->stack_count;
        if (remains->stack_count == 0)
            return false;
        enter_page(remains, remains->stack[--remains->stack_count]);
        remains->first_child = remains->stack_count;
    }
}
