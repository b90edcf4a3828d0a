#include "src/log/marks.h"

void marks_free(struct marks *marks)
{
    for (size_t i = 0; i < marks->checkpoint_count; i++)
        free(marks->checkpoints[i].name);
    free(marks->checkpoints);
    free(marks->holes);
    map_clear(&marks->by_name, NULL);
    map_clear(&marks->closings, free);
    *marks = (struct marks){0};
}

static void add_checkpoint(struct marks *marks, const struct mark_row *row,
                           const struct entry *entry)
{
    marks->checkpoints = grow(marks->checkpoints, marks->checkpoint_count, sizeof(struct mark));
    marks->checkpoints[marks->checkpoint_count++] = (struct mark){
        .name = duplicate(entry->name.data, entry->name.size),
        .sequence = entry->sequence,
        .tag = row->tag,
        .point = {row->strand, row->place.height, row->place.lane},
        .records = row->records,
        .time_ns = row->time_ns,
    };
}

static void add_closing(struct marks *marks, const struct entry *entry)
{
    struct closing *closing = map_get(&marks->closings, KEY_OF(entry->strand));

    if (closing == NULL) {
        closing = allocate(sizeof *closing);
        map_put(&marks->closings, KEY_OF(entry->strand), closing);
    }
    closing->closed = MAX(closing->closed, entry->last);
    if (entry->type == ENTRY_MERGED)
        closing->merged = MAX(closing->merged, entry->last);
}

static void add_row(void *context, const struct mark_row *row)
{
    struct marks *marks = context;
    struct reader reader = reader_of(row->entries);
    struct entry entry;

    while (entry_next(&reader, &entry)) {
        if (entry.type == ENTRY_CHECKPOINT) {
            add_checkpoint(marks, row, &entry);
        } else if (entry.type == ENTRY_CLOSE_BRANCH || entry.type == ENTRY_MERGED) {
            add_closing(marks, &entry);
        } else if (entry.type == ENTRY_CLOSE_HOLE) {
            marks->holes = grow(marks->holes, marks->hole_count, sizeof *marks->holes);
            marks->holes[marks->hole_count++] = (struct height_range){entry.first, entry.last};
        }
    }
}

static int compare_checkpoints(const void *a, const void *b)
{
    const struct mark *x = a;
    const struct mark *y = b;

    return x->sequence != y->sequence ? COMPARE(x->sequence, y->sequence) : COMPARE(x->tag, y->tag);
}

static int compare_ranges(const void *a, const void *b)
{
    return COMPARE(((const struct height_range *)a)->first,
                   ((const struct height_range *)b)->first);
}

static void join_holes(struct marks *marks)
{
    size_t count = 0;

    sort(marks->holes, marks->hole_count, sizeof *marks->holes, compare_ranges);
    for (size_t i = 0; i < marks->hole_count; i++) {
        if (count > 0 && marks->holes[i].first <= marks->holes[count - 1].last + 1)
            marks->holes[count - 1].last = MAX(marks->holes[count - 1].last, marks->holes[i].last);
        else
            marks->holes[count++] = marks->holes[i];
    }
    marks->hole_count = count;
}

int marks_load(struct marks *marks, const struct log_rows *rows, struct error *err)
{
    struct marks loaded = {0};
    const int code = log_marks_each(rows, add_row, &loaded, err);

    if (code != 0) {
        marks_free(&loaded);
        return code;
    }
    sort(loaded.checkpoints, loaded.checkpoint_count, sizeof(struct mark), compare_checkpoints);
    for (size_t i = 0; i < loaded.checkpoint_count; i++)
        map_put(&loaded.by_name, slice_text(loaded.checkpoints[i].name), &loaded.checkpoints[i]);
    join_holes(&loaded);
    marks_free(marks);
    *marks = loaded;
    return 0;
}

struct closing marks_closing(const struct marks *marks, uint64_t strand)
{
    const struct closing *closing = map_get(&marks->closings, KEY_OF(strand));

    return closing != NULL ? *closing : (struct closing){0};
}

bool marks_close_hole(const struct marks *marks, struct height_range hole)
{
    size_t low = 0;

    for (size_t high = marks->hole_count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (marks->holes[middle].first <= hole.first)
            low = middle + 1;
        else
            high = middle;
    }
    return low > 0 && marks->holes[low - 1].last >= hole.last;
}

const struct mark *marks_find(const struct marks *marks, const char *name)
{
    return map_get(&marks->by_name, slice_text(name));
}
