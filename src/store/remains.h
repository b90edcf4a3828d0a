/* Reads the rows of a ruined database straight from its files, stepping over bad pages.
 * SQLite itself stops at the first one, and never finds what lies below it. */
#pragma once

#include "src/util/bytes.h"
#include "src/util/error.h"

struct remains;

enum {
    ROW_COLUMNS_MAX = 64,
    SCHEMA_ROOT_PAGE = 1,
};

enum column_type {
    COLUMN_NULL,
    COLUMN_INTEGER,
    COLUMN_BLOB,
    COLUMN_TEXT,
};

struct column {
    enum column_type type;
    int64_t integer;
    struct slice bytes;
};

/* In the order stored. Valid until the next call on the remains. */
struct row {
    bool has_rowid;
    int64_t rowid;
    size_t count;
    struct column columns[ROW_COLUMNS_MAX];
};

/* Changes nothing in the files. */
int remains_open(struct remains **out, const char *path, struct error *err);
void remains_close(struct remains *remains);

/* The version of its schema, or 0 if that is unreadable. */
uint32_t remains_version(struct remains *remains);

/* Starts on the table whose tree has this root. With `scavenge`, where a page of the table and the
 * pointer map below it are both bad, it also gives the rows of every leaf there, which may be
 * deleted ones or another table's. */
void remains_seek(struct remains *remains, uint32_t root_page, bool scavenge);
/* The table's next row that lies wholly on sound pages, in no order; false at the end. */
bool remains_next(struct remains *remains, struct row *row);

/* How many pages were needed and found bad or missing. */
uint64_t remains_bad_pages(const struct remains *remains);
