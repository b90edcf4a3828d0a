/* The tables of logs: the catalogue, batches, runs, and the index of files.
 * A log is known here by its slot, a small number local to the store. */
#pragma once

#include "src/log/run.h"

struct sql;

enum {
    LOG_SLOTS_MAX = 1 << 17
};

/* One log's rows, and what is needed to read its index. */
struct log_rows {
    struct sql *sql;
    uint32_t slot;
    const struct secret *reading; /* NULL without the key. */
};

/* The catalogue. */

struct catalogue_row {
    uint32_t slot;
    struct slice charter;
    struct slice control; /* The stub of the newest control; may be empty. */
    bool indexed;         /* Every batch stored has its files in the index. */
};

int log_table_each(struct sql *sql, void (*visit)(void *context, const struct catalogue_row *row),
                   void *context, struct error *err);
/* Does nothing if the slot has its row. */
int log_table_add(const struct log_rows *rows, struct slice charter, bool indexed,
                  struct error *err);
/* Keeps the control unless one of the same or a higher `rank`, compared as bytes, is there. */
int log_table_set_control(const struct log_rows *rows, struct slice rank, struct slice stub,
                          struct error *err);
int log_table_set_indexed(const struct log_rows *rows, struct error *err);

/* Imported keys, in the local store. Loading leaves `out` alone if there are none. */
int log_keys_save(struct sql *sql, const struct hash *log, const struct log_secrets *secrets,
                  struct error *err);
int log_keys_load(struct sql *sql, const struct hash *log, struct log_secrets *out,
                  struct error *err);

/* Batches. */

enum add_outcome {
    ADD_STORED,
    ADD_REPEATED,
    ADD_TOO_MANY_HEADS,
};

/* Stores a verified batch or stub, or gives a stub its body. Unless `may_branch`, it must join a
 * run. Its files go in the index if that can be read. */
int log_batches_add(const struct log_rows *rows, const struct batch *batch, bool may_branch,
                    enum add_outcome *outcome, struct place *place, struct run_changes *changes,
                    struct error *err);

/* Heights of one strand in one lane. */
struct stretch {
    uint32_t lane;
    uint64_t strand;
    uint64_t first;
    uint64_t last;
    bool leave_outline;
    struct totals after; /* If known. Used where the rest of the run is an outline. */
};

/* Deletes what the stretch still has of one run. */
int log_batches_drop(const struct log_rows *rows, const struct stretch *stretch,
                     struct run_changes *changes, struct error *err);

/* Replaces the contents of `wire` with the batch, or only its stub, and parses it. Fails with
 * ENOENT if there is none, and with EBADMSG if it is not what was stored. */
int log_batches_read(const struct log_rows *rows, struct place place, bool with_body,
                     struct buffer *wire, struct batch *out, struct error *err);
int log_batches_hash(const struct log_rows *rows, struct place place, struct hash *out,
                     struct error *err);

/* Adds the files of the batches in `stretch` to the index, once the key has come. */
int log_batches_index(const struct log_rows *rows, const struct stretch *stretch,
                      struct error *err);

/* Visits a log's runs in order of lane and height. */
int log_runs_each(const struct log_rows *rows, void (*visit)(void *context, const struct run *run),
                  void *context, struct error *err);

/* A batch that has a checkpoint or closes something. */
struct mark_row {
    struct place place;
    uint64_t strand;
    uint64_t records;
    int64_t time_ns;
    uint64_t tag;
    struct slice entries;
};

int log_marks_each(const struct log_rows *rows,
                   void (*visit)(void *context, const struct mark_row *row), void *context,
                   struct error *err);

/* Files. Each batch has a row for each file that it touches. */

struct file_row {
    struct place place;
    struct file_entry entry;
};

/* Picks the rows of one history. */
struct place_filter {
    bool (*has)(const void *context, struct place place);
    const void *context;
};

/* The file's row nearest to `height`, at or below it or else at or above. ENOENT if none. */
int log_files_find(const struct log_rows *rows, uint64_t file, uint64_t height, bool below,
                   struct place_filter filter, struct file_row *out, struct error *err);

/* Visits, in order of name from `from` on, every file that has ever had a name in `folder`, on any
 * history, until `visit` returns false. */
int log_names_each(const struct log_rows *rows, uint64_t folder, struct slice from,
                   bool (*visit)(void *context, struct slice name, uint64_t file), void *context,
                   struct error *err);

/* Fills the rest of a receipt that has its key, and gives its batch's height. ENOENT if none. */
int log_receipts_find(const struct log_rows *rows, struct place_filter filter,
                      struct receipt *receipt, uint64_t *height, struct error *err);
