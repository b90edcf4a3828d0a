/* Text in aligned columns. */
#pragma once

#include "src/cli/output.h"

enum {
    TABLE_COLUMNS_MAX = 10
};

struct cell;

struct table {
    struct cell *cells;
    size_t cell_count;
    size_t column_count;
    size_t widths[TABLE_COLUMNS_MAX];
    bool to_right[TABLE_COLUMNS_MAX];
};

/* `headings` ends with NULL. A ">" before one aligns its column to the right. */
void table_begin(struct table *table, const char *const *headings);
/* Adds the next cell, row by row. */
void table_cell(struct table *table, enum colour colour, const char *text);
void table_count(struct table *table, enum colour colour, uint64_t count);
/* Prints the table and frees it. */
void table_print(struct table *table);
