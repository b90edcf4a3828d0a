#include "src/log/marks.h"

void marks_free(struct marks *marks)
{
    for (size_t i = 0; i < marks->checkpoint_count; i++)
        free(marks->checkpoints[i].name);
    free(marks->checkpoints);
    free(marks->closed_holes.ranges);
    free(marks->passed_holes.ranges);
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

static void add_range(struct height_ranges *holes, const struct entry *entry)
{
    holes->ranges = grow(holes->ranges, holes->count, sizeof *holes->ranges);
    holes->ranges[holes->count++] = (struct height_range){entry->first, entry->last};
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
            add_range(&marks->closed_holes, &entry);
            add_range(&marks->passed_holes, &entry);
        } else if (entry.type == ENTRY_PASS_HOLE) {
            add_range(&marks->passed_holes, &entry);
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

/* Joins those that overlap, and with a `reach` of 1 those that touch. */
static void join_holes(struct height_ranges *holes, uint64_t reach)
{
    struct height_range *ranges = holes->ranges;
    size_t count = 0;

    sort(ranges, holes->count, sizeof *ranges, compare_ranges);
    for (size_t i = 0; i < holes->count; i++) {
        if (count > 0 && ranges[i].first <= ranges[count - 1].last + reach)
            ranges[count - 1].last = MAX(ranges[count - 1].last, ranges[i].last);
        else
            ranges[count++] = ranges[i];
    }
    holes->count = count;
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
    join_holes(&loaded.closed_holes, 1);
    join_holes(&loaded.passed_holes, 0);
    marks_free(marks);
    *marks = loaded;
    return 0;
}

struct closing marks_closing(const struct marks *marks, uint64_t strand)
{
    const struct closing *closing = map_get(&marks->closings, KEY_OF(strand));

    return closing != NULL ? *closing : (struct closing){0};
}

static const struct height_range *find_around(const struct height_ranges *holes,
                                              struct height_range inner)
{
    size_t low = 0;

    for (size_t high = holes->count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (holes->ranges[middle].first <= inner.first)
            low = middle + 1;
        else
            high = middle;
    }
    return low > 0 && holes->ranges[low - 1].last >= inner.last ? &holes->ranges[low - 1] : NULL;
}

bool marks_close_hole(const struct marks *marks, struct height_range hole)
{
    return find_around(&marks->closed_holes, hole) != NULL;
}

const struct height_range *marks_passed_hole(const struct marks *marks, struct height_range heights)
{
    return find_around(&marks->passed_holes, heights);
}

const struct mark *marks_find(const struct marks *marks, const char *name)
{
    return map_get(&marks->by_name, slice_text(name));
}
