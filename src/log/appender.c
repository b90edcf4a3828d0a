/* Turning writes into records: a line each with O_APPEND, otherwise all since the last close. */
#include "src/log/fetch.h"
#include "src/log/files.h"
#include "src/log/writer.h"

#include <string.h>

enum {
    UNFINISHED_MS = 1000
};

/* On the whole node. Past it, what an appender holds becomes a record early. */
#define UNFINISHED_SIZE_MAX (32 * MIB)

struct appender {
    struct link link;
    struct open_file *file;
    bool by_line;
    uint64_t hidden;       /* Bytes of the file that its layout leaves out. */
    uint64_t abandonments; /* Of the file's, how many its caller knows of. */
    struct buffer line;
    int64_t line_ns;
    struct timer timer;
};

static struct node *node_of(const struct open_file *file)
{
    return file->writer->log->node;
}

const struct open_file *writer_open_file(const struct log *log, uint64_t id)
{
    return log->writer != NULL ? map_get(&log->writer->open_files, KEY_OF(id)) : NULL;
}

/* The file's state on main. If main has moved to a history without it, or retention has taken all
 * of it, the open file goes on under its path. */
static int resolve(struct open_file *file, struct file_state *out, struct error *err)
{
    struct writer *writer = file->writer;
    struct file_row row;
    int code = writer_follow_main(writer, err);

    if (code == 0 && file->committed.id == file->id && writer_file(writer->log, file->id) == NULL) {
        *out = file->committed;
        return 0;
    }
    if (code == 0)
        code = files_main_state(writer->log, file->id, &row, err);
    if (code == 0)
        *out = row.entry.state;
    if (code != ENOENT)
        return code;
    code = writer_file_at_path(writer, file->path, file->mode, out, err);
    if (code == 0 && map_get(&writer->open_files, KEY_OF(out->id)) == NULL) {
        map_remove(&writer->open_files, KEY_OF(file->id));
        file->id = out->id;
        map_put(&writer->open_files, KEY_OF(file->id), file);
    }
    return code;
}

static int append(struct open_file *file, struct addition addition, struct error *err)
{
    struct file_state state;
    const int code = resolve(file, &state, err);

    if (code == 0) {
        addition.modified_ns = file->modified_ns;
        file->partial = addition.partial;
        draft_append(file->writer, &state, &addition);
        file->height = file->writer->height;
    }
    return code;
}

/* Logs that the file is no longer in mid-write, if this node may still append. Nobody waits for
 * that entry alone. A shell closes a duplicate before the command writes, so an empty file stays
 * partial until its last close. */
static void mark_complete(struct open_file *file, bool last_close)
{
    struct log *log = file->writer->log;
    const uint64_t height = file->height;
    struct need need = {0};
    struct file_row row;
    struct error err;

    if (!file->partial || file->unfinished.size > 0 ||
        (writer_file(log, file->id) == NULL && writer_enter(log, ACKS_LOCAL, &need, &err) != 0) ||
        files_main_state(log, file->id, &row, &err) != 0 ||
        (row.entry.state.size == 0 && !last_close))
        return;
    file->partial = false;
    row.entry.state.flags &= ~(uint32_t)FILE_PARTIAL;
    draft_put_file(file->writer, &row.entry.state);
    file->height = height;
}

static void discard(struct open_file *file, struct buffer *held, struct timer *timer)
{
    node_of(file)->logs->unfinished_bytes -= held->size;
    buffer_free(held);
    timer_stop(node_of(file)->env, timer);
}

static void hold(struct open_file *file, struct buffer *held, struct slice data)
{
    buffer_put_slice(held, data);
    node_of(file)->logs->unfinished_bytes += data.size;
}

static bool holds_too_much(const struct open_file *file, const struct buffer *held)
{
    return held->size >= RECORD_SIZE_MAX ||
           node_of(file)->logs->unfinished_bytes > UNFINISHED_SIZE_MAX;
}

static int finish_record(struct open_file *file, struct error *err)
{
    if (file->unfinished.size == 0)
        return 0;
    const struct addition record = {
        .data = buffer_slice(&file->unfinished), .partial = true, .time_ns = file->unfinished_ns};
    const int code = append(file, record, err);
    if (code == 0)
        discard(file, &file->unfinished, &file->timer);
    return code;
}

/* What was written without O_APPEND has its place in the file already, so it goes first. */
static int append_lines(struct open_file *file, struct slice data, int64_t time_ns,
                        struct error *err)
{
    const struct addition lines = {.data = data, .by_line = true, .time_ns = time_ns};
    const int code = finish_record(file, err);

    return code != 0 ? code : append(file, lines, err);
}

static int finish_line(struct appender *appender, struct error *err)
{
    if (appender->line.size == 0)
        return 0;
    const int code =
        append_lines(appender->file, buffer_slice(&appender->line), appender->line_ns, err);
    if (code == 0)
        discard(appender->file, &appender->line, &appender->timer);
    return code;
}

static int finish(struct appender *appender, struct error *err)
{
    return appender->by_line ? finish_line(appender, err) : finish_record(appender->file, err);
}

int file_finish(struct log *log, uint64_t id, struct error *err)
{
    struct open_file *file =
        log->writer != NULL ? map_get(&log->writer->open_files, KEY_OF(id)) : NULL;

    return file != NULL ? finish_record(file, err) : 0;
}

/* These two run with no caller to tell; the bytes are kept, and the next fsync or close reports. */
static void on_record_due(void *context)
{
    struct open_file *file = context;
    struct error err;

    if (finish_record(file, &err) != 0)
        timer_start(node_of(file)->env, &file->timer, UNFINISHED_MS, on_record_due, file);
}

static void on_line_due(void *context)
{
    struct appender *appender = context;
    struct error err;

    if (finish_line(appender, &err) != 0)
        timer_start(node_of(appender->file)->env, &appender->timer, UNFINISHED_MS, on_line_due,
                    appender);
}

void appenders_finish(struct writer *writer)
{
    struct open_file **files =
        reallocate(NULL, writer->open_files.count, sizeof(struct open_file *));
    struct map_cursor cursor = {0};
    size_t count = 0;
    struct error err;

    /* Finishing may change the map. */
    for (struct open_file *file; (file = map_next(&writer->open_files, &cursor)) != NULL;)
        files[count++] = file;
    for (size_t i = 0; i < count; i++) {
        list_each (at, &files[i]->appenders)
            finish(CONTAINER_OF(at, struct appender, link), &err);
    }
    free(files);
}

int writer_check_end_known(struct log *log, uint64_t file, struct need *need, struct error *err)
{
    const struct history *main = &log->main;
    struct file_row row;
    struct gap gap;

    if (main->gap_count == 0)
        return 0;
    const int code = files_main_state(log, file, &row, err);
    if (code != 0)
        return code == ENOENT ? 0 : code;
    for (size_t i = history_reaching(main, row.place.height); i < main->count; i++) {
        if (!history_gap(main, i, &gap) || gap.heights.first < row.place.height ||
            gap.after.bytes == gap.before.bytes || marks_close_hole(&log->marks, gap.heights))
            continue;
        if (need_gaps(log, main, 0, need) != 0)
            return EAGAIN;
        if (!log->fetching.gap_final)
            return log_fail(log, err, EIO,
                            "has a hole that may hold the end of '%s'; bring a replica back, close "
                            "the hole with a checkpoint, or write to a new file",
                            shown(row.entry.state.name).text);
        if (marks_passed_hole(&log->marks, gap.heights) == NULL)
            draft_put_entry(log->writer, &(struct entry){.type = ENTRY_PASS_HOLE,
                                                         .first = gap.heights.first,
                                                         .last = gap.heights.last});
    }
    return 0;
}

static int open_file_for(struct log *log, const struct file_row *row, struct open_file **out,
                         struct error *err)
{
    const struct file_state *state = &row->entry.state;
    struct open_file *file = map_get(&log->writer->open_files, KEY_OF(state->id));
    struct buffer path = {0};

    if (file == NULL) {
        const int code = files_path(&(struct tree){log, &log->main, true}, state, &path, err);
        if (code != 0)
            return code;
        buffer_text(&path);
        file = allocate(sizeof *file);
        *file = (struct open_file){
            .writer = log->writer,
            .id = state->id,
            .mode = state->mode,
            .path = (char *)path.data,
            .height = row->place.height,
            .modified_ns = state->modified_ns,
        };
        map_put(&log->writer->open_files, KEY_OF(file->id), file);
    }
    *out = file;
    return 0;
}

int appender_open(struct appender **out, struct log *log, uint64_t file, bool by_line,
                  struct need *need, struct error *err)
{
    const struct view view = view_main(log);
    struct open_file *open = NULL;
    struct file_row row;
    uint64_t size = 0;
    uint64_t edition;
    int code = writer_enter(log, 0, need, err);

    if (code == 0)
        code = files_main_state(log, file, &row, err);
    if (code == 0 && (row.entry.state.flags & FILE_FOLDER))
        code = log_fail(log, err, EISDIR, "has a folder there");
    if (code == 0)
        code = writer_check_end_known(log, file, need, err);
    if (code == 0)
        code = view_file_shape(&view, &row.entry.state, &size, &edition, need, err);
    if (code == 0)
        code = open_file_for(log, &row, &open, err);
    if (code != 0)
        return code;

    struct appender *appender = allocate(sizeof *appender);
    appender->file = open;
    appender->by_line = by_line;
    appender->abandonments = open->abandonments;
    appender->hidden = row.entry.state.size - size;
    if (!by_line && row.entry.state.size == 0 && !(row.entry.state.flags & FILE_PARTIAL)) {
        open->partial = true;
        row.entry.state.flags |= FILE_PARTIAL;
        draft_put_file(log->writer, &row.entry.state);
    }
    list_append(&open->appenders, &appender->link);
    *out = appender;
    return 0;
}

/* Takes from `data` what belongs to the line that is being held. */
static int continue_line(struct appender *appender, struct slice *data, struct error *err)
{
    const size_t room =
        MIN(data->size, RECORD_SIZE_MAX - MIN(appender->line.size, RECORD_SIZE_MAX));
    const uint8_t *end = memchr(data->data, '\n', room);
    const size_t size = end != NULL ? (size_t)(end - data->data) + 1 : room;

    hold(appender->file, &appender->line, slice_part(*data, 0, size));
    *data = slice_part(*data, size, data->size - size);
    return end != NULL || holds_too_much(appender->file, &appender->line)
               ? finish_line(appender, err)
               : 0;
}

static int write_lines(struct appender *appender, struct slice data, int64_t now_ns,
                       struct error *err)
{
    struct open_file *file = appender->file;
    int code = appender->line.size > 0 ? continue_line(appender, &data, err) : 0;

    if (code != 0 || data.size == 0)
        return code;
    const uint8_t *end = memrchr(data.data, '\n', data.size);
    size_t size = end != NULL ? (size_t)(end - data.data) + 1 : 0;
    size += (data.size - size) / RECORD_SIZE_MAX * RECORD_SIZE_MAX;
    if (size > 0)
        code = append_lines(file, slice_part(data, 0, size), now_ns, err);
    if (code != 0 || size == data.size)
        return code;
    hold(file, &appender->line, slice_part(data, size, data.size - size));
    appender->line_ns = now_ns;
    timer_start(node_of(file)->env, &appender->timer, UNFINISHED_MS, on_line_due, appender);
    return holds_too_much(file, &appender->line) ? finish_line(appender, err) : 0;
}

static int write_record(struct open_file *file, struct slice data, int64_t now_ns,
                        struct error *err)
{
    int code = 0;

    while (code == 0 && data.size > 0) {
        const size_t size = MIN(data.size, RECORD_SIZE_MAX - file->unfinished.size);
        if (file->unfinished.size == 0) {
            file->unfinished_ns = now_ns;
            timer_start(node_of(file)->env, &file->timer, UNFINISHED_MS, on_record_due, file);
        }
        hold(file, &file->unfinished, slice_part(data, 0, size));
        data = slice_part(data, size, data.size - size);
        if (holds_too_much(file, &file->unfinished))
            code = finish_record(file, err);
    }
    return code;
}

void writer_append_zeros(struct writer *writer, const struct file_state *file, uint64_t count)
{
    struct env *env = writer->log->node->env;
    uint8_t *zeros = allocate(count);
    struct addition addition = {.data = slice_of(zeros, count), .time_ns = env->wall_ns(env)};

    addition.modified_ns = addition.time_ns;
    draft_append(writer, file, &addition);
    free(zeros);
}

static int seek(struct appender *appender, uint64_t offset, int64_t now_ns, struct error *err)
{
    struct open_file *file = appender->file;
    struct log *log = file->writer->log;
    struct file_state state;
    int code = resolve(file, &state, err);

    if (code != 0)
        return code;
    const uint64_t end = state.size + file->unfinished.size - MIN(appender->hidden, state.size);
    if (offset < end)
        return log_fail(log, err, EPERM, "is append-only: '%s' cannot be overwritten",
                        shown(state.name).text);
    if (offset - end > ZERO_FILL_MAX)
        return log_fail(log, err, EFBIG, "fills at most %s with zeros at once",
                        format_size(ZERO_FILL_MAX).text);
    if (offset > end) {
        uint8_t *zeros = allocate(offset - end);
        code = write_record(file, slice_of(zeros, offset - end), now_ns, err);
        free(zeros);
    }
    return code;
}

int appender_write(struct appender *appender, uint64_t offset, struct slice data, struct need *need,
                   struct error *err)
{
    struct open_file *file = appender->file;
    struct env *env = node_of(file)->env;
    const int64_t now_ns = env->wall_ns(env);
    int code = writer_enter(file->writer->log, 0, need, err);

    if (code != 0 || data.size == 0)
        return code;
    code = writer_check_end_known(file->writer->log, file->id, need, err);
    if (code == 0 && offset != OFFSET_END && !appender->by_line)
        code = seek(appender, offset, now_ns, err);
    if (code != 0)
        return code;
    file->modified_ns = now_ns;
    return appender->by_line ? write_lines(appender, data, now_ns, err)
                             : write_record(file, data, now_ns, err);
}

void appender_commit(struct appender *appender, struct completion completion)
{
    struct open_file *file = appender->file;
    struct writer *writer = file->writer;
    struct error err;
    const int code = finish(appender, &err);

    mark_complete(file, false);
    if (code != 0) {
        complete(completion, &err);
    } else if (appender->abandonments != file->abandonments) {
        appender->abandonments = file->abandonments;
        log_fail(writer->log, &err, ETIMEDOUT,
                 "moved to another branch, or found damage, before these records had their acks");
        complete(completion, &err);
    } else if (!log_exists(writer->log)) {
        log_fail(writer->log, &err, ENOENT, "has been destroyed");
        complete(completion, &err);
    } else {
        quorum_wait(writer, (struct height_range){writer->settled + 1, file->height}, 0,
                    completion);
    }
}

void appender_close(struct appender *appender)
{
    struct open_file *file = appender->file;
    struct error err;

    if (finish(appender, &err) != 0)
        env_note(node_of(file)->env, LEVEL_ERROR, "the last bytes written to '%s' are lost: %s",
                 shown(file->path).text, err.text);
    discard(file, &appender->line, &appender->timer);
    list_remove(&file->appenders, &appender->link);
    free(appender);
    if (file->appenders.count > 0)
        return;
    mark_complete(file, true);
    discard(file, &file->unfinished, &file->timer);
    map_remove(&file->writer->open_files, KEY_OF(file->id));
    free(file->path);
    free(file);
}
