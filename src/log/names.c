/* Creating, renaming, unlinking and changing the attributes of a log's files. */
#include "src/log/fetch.h"
#include "src/log/files.h"
#include "src/log/writer.h"

#include <fnmatch.h>
#include <string.h>

enum {
    FILE_MODE = 0644,
    FOLDER_MODE = 0755,
    MODE_BITS = 07777
};

static const char *const view_names[] = {"records",  "latest",      "tail",  "stream",
                                         "branches", "checkpoints", "holes", "status"};

/* Vim's and Emacs's swap and lock files. They are rewritten in place and then removed, which
 * a log cannot do; refused, the editor puts them elsewhere or does without. */
static const char *const swap_patterns[] = {".*.sw[a-p]", ".sw[a-px]", ".*.swx",
                                            ".*.swpx",    ".#*",       "#*#"};

static struct tree main_tree(struct log *log)
{
    return (struct tree){log, &log->main, true};
}

static bool is_swap_name(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(swap_patterns); i++) {
        if (fnmatch(swap_patterns[i], name, 0) == 0)
            return true;
    }
    return false;
}

/* Also fails if `moved` is the folder or above it. */
static int check_folder(struct log *log, uint64_t folder, uint64_t moved, struct error *err)
{
    const struct tree tree = main_tree(log);
    struct file_row row;

    for (size_t depth = 1; folder != FILE_ROOT; depth++, folder = row.entry.state.parent) {
        const int code = files_state(&tree, folder, &row, err);
        if (code != 0)
            return code;
        if (folder == moved)
            return log_fail(log, err, EINVAL, "cannot have a folder inside itself");
        if (row.entry.state.flags != FILE_FOLDER)
            return log_fail(log, err, row.entry.state.flags & FILE_FOLDER ? ENOENT : ENOTDIR,
                            "has no folder '%s'", shown(row.entry.state.name).text);
        if (depth >= FOLDER_DEPTH_MAX)
            return log_fail(log, err, ENAMETOOLONG, "nests at most %d folders",
                            FOLDER_DEPTH_MAX - 1);
    }
    return 0;
}

/* Fails with EEXIST if the name is taken. */
static int check_new_name(struct log *log, uint64_t folder, const char *name, uint64_t moved,
                          struct error *err)
{
    const struct tree tree = main_tree(log);
    struct file_row row;
    const int code = files_lookup(&tree, folder, name, &row, err);

    if (code != ENOENT)
        return code != 0 ? code : log_fail(log, err, EEXIST, "has '%s' already", shown(name).text);
    for (size_t i = 0; folder == FILE_ROOT && i < COUNT_OF(view_names); i++) {
        if (strcmp(name, view_names[i]) == 0)
            return log_fail(log, err, EPERM, "keeps the name '%s' for itself", name);
    }
    if (is_swap_name(name))
        return log_fail(log, err, EPERM, "takes no editor's swap file, such as '%s'",
                        shown(name).text);
    return check_folder(log, folder, moved, err);
}

static int create(struct writer *writer, uint64_t folder, const char *name, uint32_t mode,
                  uint32_t flags, struct file_state *out, struct error *err)
{
    struct node *node = writer->log->node;
    const int code = check_new_name(writer->log, folder, name, FILE_ROOT, err);

    if (code != 0)
        return code;
    /* Ids count up from a random start: unique across forks, and neighbours in the index. */
    *out = (struct file_state){
        .id = node->logs->next_file_id++,
        .parent = folder,
        .mode = mode & MODE_BITS,
        .flags = flags & FILE_FOLDER,
    };
    out->modified_ns = out->accessed_ns = node->env->wall_ns(node->env);
    memcpy(out->name, name, strlen(name));
    draft_put_file(writer, out);
    return 0;
}

int file_create(struct log *log, uint64_t folder, const char *name, uint32_t mode, uint32_t flags,
                struct file_state *out, struct need *need, struct error *err)
{
    const int code = writer_enter(log, 0, need, err);

    return code != 0 ? code : create(log->writer, folder, name, mode, flags, out, err);
}

/* Checked whole before any folder is made. */
static int check_path(struct log *log, const char *path, struct error *err)
{
    int code = 0;

    for (size_t depth = 1; code == 0; depth++) {
        const size_t size = strcspn(path, "/");
        code = depth > FOLDER_DEPTH_MAX ? log_fail(log, err, ENAMETOOLONG,
                                                   "nests at most %d folders", FOLDER_DEPTH_MAX - 1)
                                        : name_check(slice_of(path, size), err);
        if (path[size] == '\0')
            break;
        path += size + 1;
    }
    return code;
}

int writer_file_at_path(struct writer *writer, const char *path, uint32_t mode,
                        struct file_state *out, struct error *err)
{
    struct log *log = writer->log;
    const struct tree tree = main_tree(log);
    int code = check_path(log, path, err);

    *out = (struct file_state){.id = FILE_ROOT};
    for (bool last = false; code == 0 && !last;) {
        const size_t size = strcspn(path, "/");
        char name[NAME_SIZE_MAX + 1] = "";
        struct file_row row;
        memcpy(name, path, size);
        last = path[size] == '\0';
        path += size + 1;
        code = files_lookup(&tree, out->id, name, &row, err);
        if (code == ENOENT)
            code = create(writer, out->id, name, last ? mode : FOLDER_MODE, last ? 0 : FILE_FOLDER,
                          &row.entry.state, err);
        if (code != 0)
            break;
        *out = row.entry.state;
        if (((out->flags & FILE_FOLDER) != 0) == last)
            code = log_fail(log, err, last ? EISDIR : ENOTDIR, "has a %s named '%s'",
                            last ? "folder" : "file", shown(name).text);
    }
    return code;
}

int file_at_path(struct log *log, const char *path, struct file_state *out, struct need *need,
                 struct error *err)
{
    const int code = writer_enter(log, 0, need, err);

    return code != 0 ? code : writer_file_at_path(log->writer, path, FILE_MODE, out, err);
}

static int enter_at(struct log *log, uint64_t folder, const char *name, struct file_row *row,
                    struct need *need, struct error *err)
{
    const struct tree tree = main_tree(log);
    const int code = writer_enter(log, 0, need, err);

    return code != 0 ? code : files_lookup(&tree, folder, name, row, err);
}

/* An entry repeats the file's size, so it must not be logged while a hole may hide a greater one.
 */
static int put_changed(struct log *log, const struct file_state *state, struct need *need,
                       struct error *err)
{
    const int code =
        state->flags & FILE_FOLDER ? 0 : writer_check_end_known(log, state->id, need, err);

    if (code == 0)
        draft_put_file(log->writer, state);
    return code;
}

int file_rename(struct log *log, uint64_t folder, const char *name, uint64_t new_folder,
                const char *new_name, struct need *need, struct error *err)
{
    struct file_row row;
    struct file_state *state = &row.entry.state;
    int code = enter_at(log, folder, name, &row, need, err);

    if (code != 0 || (folder == new_folder && strcmp(name, new_name) == 0))
        return code;
    code = check_new_name(log, new_folder, new_name, state->id, err);
    if (code == EEXIST)
        return log_fail(log, err, EPERM, "is append-only: '%s' cannot be replaced",
                        shown(new_name).text);
    if (code != 0)
        return code;
    state->parent = new_folder;
    memset(state->name, 0, sizeof state->name);
    memcpy(state->name, new_name, strlen(new_name));
    return put_changed(log, state, need, err);
}

static bool note_entry(void *context, const struct file_state *file UNUSED)
{
    *(bool *)context = true;
    return false;
}

int file_unlink(struct log *log, uint64_t folder, const char *name, struct need *need,
                struct error *err)
{
    const struct view view = view_main(log);
    struct file_row row;
    bool occupied = false;
    int code = enter_at(log, folder, name, &row, need, err);

    if (code == 0 && name[0] != '.')
        code =
            log_fail(log, err, EPERM, "is append-only: '%s' cannot be removed", shown(name).text);
    if (code == 0 && (row.entry.state.flags & FILE_FOLDER))
        code = view_list(&view, row.entry.state.id, "", note_entry, &occupied, need, err);
    if (code == 0 && occupied)
        code = log_fail(log, err, ENOTEMPTY, "has files in '%s'", shown(name).text);
    if (code != 0)
        return code;
    row.entry.state.flags |= FILE_UNLINKED;
    draft_put_file(log->writer, &row.entry.state);
    return 0;
}

static int resize(struct log *log, uint64_t file, uint64_t size, struct need *need,
                  struct error *err)
{
    const struct view view = view_main(log);
    const struct tree tree = main_tree(log);
    struct file_row row;
    uint64_t shown_size = 0;
    uint64_t edition;
    int code = files_state(&tree, file, &row, err);

    if (code != 0)
        return code;
    if (row.entry.state.flags & FILE_FOLDER)
        return log_fail(log, err, EISDIR, "has a folder there");
    files_add_unfinished(&tree, &row.entry.state);
    code = view_file_shape(&view, &row.entry.state, &shown_size, &edition, need, err);
    if (code != 0 || size == shown_size)
        return code;
    if (size < shown_size)
        return log_fail(log, err, EPERM, "is append-only: '%s' cannot shrink",
                        shown(row.entry.state.name).text);
    if (size - shown_size > ZERO_FILL_MAX)
        return log_fail(log, err, EFBIG, "fills at most %s with zeros at once",
                        format_size(ZERO_FILL_MAX).text);
    code = writer_check_end_known(log, file, need, err);
    if (code == 0)
        code = file_finish(log, file, err);
    if (code == 0)
        code = files_main_state(log, file, &row, err);
    if (code == 0)
        writer_append_zeros(log->writer, &row.entry.state, size - shown_size);
    return code;
}

int file_change(struct log *log, uint64_t file, const struct file_change *change, struct need *need,
                struct error *err)
{
    struct file_row row;
    int code = writer_enter(log, 0, need, err);

    if (code == 0 && (change->fields & CHANGE_SIZE))
        code = resize(log, file, change->size, need, err);
    if (code == 0)
        code = files_main_state(log, file, &row, err);
    if (code != 0 || file == FILE_ROOT)
        return code;

    const struct file_state *old = &row.entry.state;
    struct open_file *open = map_get(&log->writer->open_files, KEY_OF(file));
    struct file_state state = *old;
    if (change->fields & CHANGE_MODE)
        state.mode = change->mode & MODE_BITS;
    if (change->fields & CHANGE_ACCESSED)
        state.accessed_ns = change->accessed_ns;
    if (change->fields & CHANGE_MODIFIED)
        state.modified_ns = change->modified_ns;
    if (state.mode != old->mode || state.accessed_ns != old->accessed_ns ||
        state.modified_ns != old->modified_ns)
        code = put_changed(log, &state, need, err);
    /* Tools set the time before they close, and so before their last record is made. */
    if (code == 0 && (change->fields & CHANGE_MODIFIED) && open != NULL)
        open->modified_ns = change->modified_ns;
    return code;
}
