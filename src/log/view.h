/* Views: one history of a log, seen as numbered records and as files.
 *
 * Every call may fail with EAGAIN (see struct need); with ENOKEY on an encrypted log whose key this
 * node lacks; with EHOSTUNREACH if it holds no copy and no holder answers; with EIO at a hole or at
 * damage that no replica can mend; and with ENOENT once the log, branch or checkpoint is gone. */
#pragma once

#include "src/log/log.h"
#include "src/log/record.h"

enum view_kind {
    VIEW_MAIN,       /* Follows main, wherever that goes. */
    VIEW_BRANCH,     /* The longest history through one batch. */
    VIEW_CHECKPOINT, /* The history that ends at one batch. */
};

/* A plain value without padding: copy it, keep it, use it as a key. */
struct view {
    struct log *log;
    uint64_t strand; /* Of that batch; these three are 0 for main. */
    uint64_t height;
    uint32_t lane;
    enum view_kind kind;
};

struct view view_main(struct log *log);

/* Records. */

struct view_summary {
    uint64_t first; /* The oldest record held and the newest; both 0 if there is none. */
    uint64_t last;
    uint64_t held; /* How many of them. */
    int64_t modified_ns;
};

int view_summary(const struct view *view, struct view_summary *out, struct need *need,
                 struct error *err);

/* ENOENT if the history has no such record. With a hash in the address, any branch will do. */
int view_record(const struct view *view, const struct address *address, bool with_hashes,
                struct record *out, struct need *need, struct error *err);

/* For listings: the first stretch of consecutive held records from number `from` on.
 * ENOENT if there is none. */
int view_records_from(const struct view *view, uint64_t from, uint64_t *first, uint64_t *last,
                      struct need *need, struct error *err);

/* Files. On the writer, main shows changes at once, before they are committed. */

/* ENOENT unless it has a name now. FILE_ROOT is a folder. */
int view_lookup(const struct view *view, uint64_t folder, const char *name, struct file_state *out,
                struct need *need, struct error *err);
/* Also finds one that is unlinked. */
int view_file(const struct view *view, uint64_t file, struct file_state *out, struct need *need,
              struct error *err);
/* Visits the folder's entries with names after `after` ("" for all), in byte order, until `visit`
 * returns false. EAGAIN comes only before the first visit. `visit` may read the log. */
int view_list(const struct view *view, uint64_t folder, const char *after,
              bool (*visit)(void *context, const struct file_state *file), void *context,
              struct need *need, struct error *err);
/* Appends "folder/name", as the file is called now. */
int view_path(const struct view *view, uint64_t file, struct buffer *out, struct need *need,
              struct error *err);

/* Contents: the bytes of a file, or the bodies of a range of records. */

struct content;

/* The bytes at each offset of a content never change, though a file and a stream may grow. When the
 * same file must show other bytes (retention cut its start, a hole is skipped, main moved to
 * another branch), a newly opened content has another edition and the old one keeps its offsets. */
int content_open_file(struct content **out, const struct view *view, uint64_t file,
                      struct need *need, struct error *err);
/* Every record held. */
int content_open_stream(struct content **out, const struct view *view, struct need *need,
                        struct error *err);
/* The last `count` records held, as of now. */
int content_open_tail(struct content **out, const struct view *view, uint64_t count,
                      struct need *need, struct error *err);
/* From the first record written at or after `time_ns`, as of now. */
int content_open_since(struct content **out, const struct view *view, int64_t time_ns,
                       struct need *need, struct error *err);
void content_close(struct content *content);

uint64_t content_edition(const struct content *content);
/* Whether it was opened on a file in mid-write, whose end may give EIO. */
bool content_is_partial(const struct content *content);
int content_size(struct content *content, uint64_t *size, struct need *need, struct error *err);
/* Appends to `out` until it holds `size` bytes, which begin at `offset`, or the content ends.
 * What it appended stays after a failure, so the same call goes on from there after EAGAIN.
 * ESTALE if these bytes are no longer on the view's history. */
int content_read(struct content *content, uint64_t offset, size_t size, struct buffer *out,
                 struct need *need, struct error *err);

/* The size and edition that content_open_file would give for `file`, cheaply. */
int view_file_shape(const struct view *view, const struct file_state *file, uint64_t *size,
                    uint64_t *edition, struct need *need, struct error *err);
