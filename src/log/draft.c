/* Filling drafts, and what they change about the files. */
#include "src/log/files.h"
#include "src/log/writer.h"

#include <string.h>

/* Large enough that a signature and a row cost nothing beside it, and small enough that reading one
 * record decodes little. */
#define BATCH_SIZE_TARGET (512 * KIB)
#define BATCH_SIZE_TARGET_MIN (4 * KIB)
/* Leaves room in the index for one more file with all its folders. */
#define INDEX_SIZE_TARGET (128 * KIB)

enum {
    FILE_ENTRY_OVERHEAD = 64
};

struct name_key {
    uint8_t bytes[sizeof(uint64_t) + NAME_SIZE_MAX];
};

static struct slice name_key(struct name_key *key, uint64_t folder, const char *name)
{
    const size_t size = strnlen(name, NAME_SIZE_MAX);

    store_u64(key->bytes, folder);
    memcpy(key->bytes + sizeof folder, name, size);
    return slice_of(key->bytes, sizeof folder + size);
}

const struct dirty_file *writer_file(const struct log *log, uint64_t id)
{
    return log->writer != NULL ? map_get(&log->writer->dirty, KEY_OF(id)) : NULL;
}

const struct dirty_file *writer_named(const struct log *log, uint64_t folder, const char *name)
{
    struct name_key key;

    return log->writer != NULL ? map_get(&log->writer->names, name_key(&key, folder, name)) : NULL;
}

static void release_name(struct writer *writer, const struct dirty_file *dirty)
{
    struct name_key key;
    const struct slice name = name_key(&key, dirty->state.parent, dirty->state.name);

    if (map_get(&writer->names, name) == dirty)
        map_remove(&writer->names, name);
}

static struct draft *newest_draft(const struct writer *writer)
{
    return writer->drafts.last != NULL ? CONTAINER_OF(writer->drafts.last, struct draft, link)
                                       : NULL;
}

void draft_close(struct writer *writer)
{
    struct draft *draft = newest_draft(writer);

    if (draft != NULL && draft->state == DRAFT_OPEN) {
        payload_finish(&draft->payload);
        draft->state = DRAFT_CLOSED;
    }
}

/* Closes a draft that is full, and has it sealed without lingering. */
static void close_full(struct writer *writer)
{
    draft_close(writer);
    writer_schedule(writer);
}

struct draft *draft_open(struct writer *writer)
{
    struct draft *draft = newest_draft(writer);

    if (draft != NULL && draft->state == DRAFT_OPEN && draft->index_size < INDEX_SIZE_TARGET)
        return draft;
    close_full(writer);
    draft = allocate(sizeof *draft);
    draft->height = ++writer->height;
    list_append(&writer->drafts, &draft->link);
    return draft;
}

static void count_queued(struct writer *writer, size_t size)
{
    writer->queued_bytes += size;
    writer->log->node->logs->queued_bytes += size;
}

static size_t queued_size(const struct payload *payload)
{
    return payload->size.bytes + payload->piece_count * sizeof *payload->pieces +
           payload->file_count * (sizeof *payload->files + sizeof(struct dirty_file));
}

void draft_retire(struct writer *writer)
{
    struct draft *draft = CONTAINER_OF(list_pop(&writer->drafts), struct draft, link);

    for (size_t i = 0; i < draft->payload.file_count; i++) {
        const uint64_t id = draft->payload.files[i].state.id;
        struct dirty_file *dirty = map_get(&writer->dirty, KEY_OF(id));
        if (dirty != NULL && dirty->height == draft->height) {
            struct open_file *open = map_get(&writer->open_files, KEY_OF(id));
            if (open != NULL)
                open->committed = dirty->state;
            release_name(writer, dirty);
            free(map_remove(&writer->dirty, KEY_OF(id)));
        }
    }
    count_queued(writer, 0 - queued_size(&draft->payload));
    payload_free(&draft->payload);
    buffer_free(&draft->entries);
    buffer_free(&draft->wire);
    free(draft);
}

static struct dirty_file *put_state(struct writer *writer, struct draft *draft,
                                    const struct file_state *state)
{
    struct dirty_file *dirty = map_get(&writer->dirty, KEY_OF(state->id));
    struct name_key key;

    if (dirty == NULL) {
        dirty = allocate(sizeof *dirty);
        map_put(&writer->dirty, KEY_OF(state->id), dirty);
    } else {
        release_name(writer, dirty);
    }
    if (dirty->height != draft->height) {
        dirty->height = draft->height;
        dirty->place = payload_add_file(&draft->payload, state);
        count_queued(writer, sizeof(struct file_entry) + sizeof *dirty);
    }
    draft->index_size += FILE_ENTRY_OVERHEAD + strlen(state->name);
    draft->payload.files[dirty->place].state = dirty->state = *state;
    if (!(state->flags & FILE_UNLINKED))
        map_put(&writer->names, name_key(&key, state->parent, state->name), dirty);
    return dirty;
}

/* A folder that cannot be read just now is left out: an earlier batch still tells of it. */
static void put_folders(struct writer *writer, struct draft *draft, uint64_t folder)
{
    for (size_t depth = 0; folder != FILE_ROOT && depth < FOLDER_DEPTH_MAX; depth++) {
        const struct dirty_file *dirty = map_get(&writer->dirty, KEY_OF(folder));
        struct file_row row;
        struct error err;
        if ((dirty != NULL && dirty->height == draft->height) ||
            files_main_state(writer->log, folder, &row, &err) != 0)
            return;
        put_state(writer, draft, &row.entry.state);
        folder = row.entry.state.parent;
    }
}

static struct dirty_file *touch(struct writer *writer, struct draft *draft,
                                const struct file_state *state)
{
    struct dirty_file *dirty = put_state(writer, draft, state);
    struct open_file *open = map_get(&writer->open_files, KEY_OF(state->id));

    put_folders(writer, draft, state->parent);
    if (open != NULL)
        open->height = draft->height;
    return dirty;
}

void draft_put_file(struct writer *writer, const struct file_state *state)
{
    touch(writer, draft_open(writer), state);
    writer_schedule(writer);
}

/* Retention removes whole batches, so a small allowance needs small ones. */
static size_t batch_target(const struct writer *writer)
{
    const struct policy *policy = &writer->log->control.policy;
    const uint64_t eighth = policy->retain_bytes / 8;

    return MIN(MAX(eighth, BATCH_SIZE_TARGET_MIN), BATCH_SIZE_TARGET);
}

/* How much of `data` fits in the payload, and as how many records. An empty one takes at least one.
 */
static size_t measure(const struct payload *payload, size_t target, struct slice data, bool by_line,
                      uint32_t *records)
{
    const size_t room = target - MIN(target, payload->size.bytes);
    size_t size = 0;

    for (*records = 0; size < data.size && payload->size.records + *records < BATCH_RECORDS_MAX;) {
        const size_t rest = MIN(data.size - size, RECORD_SIZE_MAX);
        const uint8_t *end = by_line ? memchr(data.data + size, '\n', rest) : NULL;
        const size_t next = end != NULL ? (size_t)(end - data.data) + 1 : size + rest;
        if (next > room && payload->size.records + *records > 0)
            break;
        size = next;
        ++*records;
    }
    return size;
}

static void add_piece(struct writer *writer, struct draft *draft, struct file_state *state,
                      const struct addition *addition, struct slice data, uint32_t records)
{
    struct log_counters *counters = &writer->log->node->logs->counters;
    struct dirty_file *dirty = map_get(&writer->dirty, KEY_OF(state->id));

    if (state->size == 0) {
        state->first_height = draft->height;
        state->flags |= addition->by_line ? FILE_BY_LINE : 0;
    }
    if (dirty == NULL || dirty->height != draft->height || state->size == 0 ||
        draft->payload.files[dirty->place].added == 0)
        dirty = touch(writer, draft, state);
    payload_add_piece(&draft->payload, dirty->place, data, addition->by_line, records,
                      addition->time_ns);
    struct file_state *logged = &draft->payload.files[dirty->place].state;
    state->flags =
        addition->partial ? state->flags | FILE_PARTIAL : state->flags & ~(uint32_t)FILE_PARTIAL;
    dirty->state.flags = logged->flags = state->flags;
    dirty->state.size = state->size = logged->size;
    dirty->state.modified_ns = state->modified_ns = logged->modified_ns = addition->modified_ns;

    writer->records += records;
    count_queued(writer, data.size + sizeof(struct piece));
    counters->records_appended += records;
    counters->bytes_appended += data.size;
}

void draft_append(struct writer *writer, const struct file_state *file,
                  const struct addition *addition)
{
    struct file_state state = *file;
    struct slice rest = addition->data;
    const size_t target =
        MIN(MAX(batch_target(writer), addition->together ? rest.size : 0), RECORD_SIZE_MAX);

    while (rest.size > 0) {
        struct draft *draft = draft_open(writer);
        uint32_t records;
        const size_t size = measure(&draft->payload, target, rest, addition->by_line, &records);
        const bool whole_elsewhere =
            addition->together && size < rest.size && draft->payload.size.records > 0;
        if (size > 0 && !whole_elsewhere) {
            add_piece(writer, draft, &state, addition, slice_part(rest, 0, size), records);
            rest = slice_part(rest, size, rest.size - size);
        }
        if (rest.size > 0)
            close_full(writer);
    }
    writer_schedule(writer);
}

static struct draft *draft_for_entries(struct writer *writer, size_t size)
{
    if (draft_open(writer)->entries.size + size > ENTRIES_SIZE_MAX)
        close_full(writer);
    return draft_open(writer);
}

void draft_put_entry(struct writer *writer, const struct entry *entry)
{
    entry_put(&draft_for_entries(writer, KIB)->entries, entry);
    writer_schedule(writer);
}

const struct control *writer_control(const struct writer *writer)
{
    const struct control *stored = &writer->log->control;

    return writer->control.revision > stored->revision && !stored->destroyed ? &writer->control
                                                                             : stored;
}

void draft_put_control(struct writer *writer, struct control *control)
{
    control->revision = writer_control(writer)->revision + 1;
    /* Alone in its batch: every node keeps that stub, and so must learn no file's name from it. */
    draft_close(writer);
    entry_put_control(&draft_open(writer)->entries, control);
    close_full(writer);
    control_free(&writer->control);
    writer->control = *control;
    *control = (struct control){0};
}
