#include "src/cli/table.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <wchar.h>

enum {
    COLUMN_GAP = 2
};

struct cell {
    char *text;
    size_t width;
    enum colour colour;
};

static size_t width_of(const char *text)
{
    wchar_t wide[sizeof(struct shown_name)];
    const size_t count = mbstowcs(wide, text, COUNT_OF(wide));
    const int width = count != (size_t)-1 ? wcswidth(wide, count) : -1;

    return width >= 0 ? (size_t)width : strlen(text);
}

void table_begin(struct table *table, const char *const *headings)
{
    *table = (struct table){0};
    while (headings[table->column_count] != NULL)
        table->column_count++;
    for (size_t i = 0; i < table->column_count; i++) {
        table->to_right[i] = headings[i][0] == '>';
        table_cell(table, COLOUR_BOLD, headings[i] + table->to_right[i]);
    }
}

void table_cell(struct table *table, enum colour colour, const char *text)
{
    const struct cell cell = {duplicate(text, strlen(text)), width_of(text), colour};
    size_t *width = &table->widths[table->cell_count % table->column_count];

    *width = MAX(*width, cell.width);
    table->cells = grow(table->cells, table->cell_count, sizeof cell);
    table->cells[table->cell_count++] = cell;
}

void table_count(struct table *table, enum colour colour, uint64_t count)
{
    table_cell(table, colour, label_of("%" PRIu64, count).text);
}

void table_print(struct table *table)
{
    /* Spaces wait for the text after them, so that no line ends in any. */
    size_t spaces = 0;

    for (size_t i = 0; i < table->cell_count; i++) {
        const struct cell *cell = &table->cells[i];
        const size_t column = i % table->column_count;
        const size_t padding = table->widths[column] - cell->width;
        spaces += table->to_right[column] ? padding : 0;
        if (cell->text[0] != '\0') {
            printf("%*s", (int)spaces, "");
            output_coloured(cell->colour, "%s", cell->text);
            spaces = 0;
        }
        spaces += COLUMN_GAP + (table->to_right[column] ? 0 : padding);
        if (column + 1 == table->column_count) {
            putchar('\n');
            spaces = 0;
        }
        free(cell->text);
    }
    free(table->cells);
}
