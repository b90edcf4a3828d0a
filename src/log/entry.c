#include "src/log/entry.h"

#include <string.h>

void control_copy(struct control *to, const struct control *from)
{
    *to = *from;
    to->cuts = duplicate(from->cuts, from->cut_count * sizeof *from->cuts);
}

void control_free(struct control *control)
{
    free(control->cuts);
    *control = (struct control){0};
}

struct cut control_cut(const struct control *control, uint64_t strand)
{
    for (size_t i = 0; i < control->cut_count; i++) {
        if (control->cuts[i].strand == strand)
            return control->cuts[i];
    }
    return strand <= control->old.strand ? control->old : (struct cut){0};
}

static int compare_cuts(const void *a, const void *b)
{
    return COMPARE(((const struct cut *)a)->strand, ((const struct cut *)b)->strand);
}

void control_add_cut(struct control *control, const struct cut *cut)
{
    if (control_cut(control, cut->strand).height >= cut->height)
        return;
    for (size_t i = 0; i < control->cut_count; i++) {
        if (control->cuts[i].strand == cut->strand) {
            control->cuts[i] = *cut;
            return;
        }
    }
    control->cuts = reallocate(control->cuts, control->cut_count + 1, sizeof *cut);
    control->cuts[control->cut_count++] = *cut;
    sort(control->cuts, control->cut_count, sizeof *cut, compare_cuts);
    if (control->cut_count > CUTS_MAX) {
        const uint64_t strand = MAX(control->old.strand, control->cuts[0].strand);
        if (control->cuts[0].height > control->old.height)
            control->old = control->cuts[0];
        control->old.strand = strand;
        memmove(control->cuts, control->cuts + 1, --control->cut_count * sizeof *cut);
    }
}

static void put_cut(struct buffer *out, const struct cut *cut)
{
    buffer_put_u64(out, cut->strand);
    buffer_put_varint(out, cut->height);
    buffer_put_varint(out, cut->before.records);
    buffer_put_varint(out, cut->before.bytes);
}

static struct cut read_cut(struct reader *reader)
{
    struct cut cut;

    cut.strand = read_u64(reader);
    cut.height = read_bounded(reader, HEIGHT_MAX + 1);
    cut.before.records = read_bounded(reader, INT64_MAX);
    cut.before.bytes = read_bounded(reader, INT64_MAX);
    return cut;
}

static void put_framed(struct buffer *entries, uint8_t type, struct buffer *fields)
{
    buffer_put_u8(entries, type);
    buffer_put_sized(entries, buffer_slice(fields));
    buffer_free(fields);
}

void entry_put_control(struct buffer *entries, const struct control *control)
{
    struct buffer fields = {0};

    buffer_put_varint(&fields, control->revision);
    buffer_put_slice(&fields, BYTES_OF(control->writer));
    buffer_put_u8(&fields, control->destroyed);
    policy_encode(&control->policy, DIRECTORY_LOG, &fields);
    put_cut(&fields, &control->old);
    buffer_put_varint(&fields, control->cut_count);
    for (size_t i = 0; i < control->cut_count; i++)
        put_cut(&fields, &control->cuts[i]);
    put_framed(entries, ENTRY_CONTROL, &fields);
}

static bool control_decode(struct control *control, struct slice fields)
{
    struct reader reader = reader_of(fields);

    *control = (struct control){.revision = read_bounded(&reader, INT64_MAX / 2)};
    read_into(&reader, &control->writer, sizeof control->writer);
    control->destroyed = read_bounded(&reader, 1) != 0;
    policy_decode(&control->policy, DIRECTORY_LOG, &reader);
    control->old = read_cut(&reader);
    control->cut_count = (size_t)read_bounded(&reader, CUTS_MAX);
    control->cuts = reallocate(NULL, control->cut_count, sizeof *control->cuts);
    for (size_t i = 0; i < control->cut_count; i++)
        control->cuts[i] = read_cut(&reader);
    reader_require(&reader, control->revision > 0);
    if (reader.failed)
        control_free(control);
    return !reader.failed;
}

void entry_put(struct buffer *entries, const struct entry *entry)
{
    struct buffer fields = {0};

    if (entry->type == ENTRY_CHECKPOINT) {
        buffer_put_varint(&fields, entry->sequence);
        buffer_put_sized(&fields, entry->name);
    } else if (entry->type == ENTRY_CLOSE_HOLE || entry->type == ENTRY_PASS_HOLE) {
        buffer_put_varint(&fields, entry->first);
        buffer_put_varint(&fields, entry->last);
    } else {
        buffer_put_u64(&fields, entry->strand);
        buffer_put_varint(&fields, entry->last);
    }
    put_framed(entries, entry->type, &fields);
}

bool entry_next(struct reader *entries, struct entry *out)
{
    if (!reader_more(entries))
        return false;
    *out = (struct entry){.type = read_u8(entries)};
    struct reader fields = reader_of(read_sized(entries, ENTRIES_SIZE_MAX));
    switch (out->type) {
    case ENTRY_CONTROL:
        out->control = fields.rest;
        break;
    case ENTRY_CHECKPOINT:
        out->sequence = read_bounded(&fields, INT64_MAX);
        out->name = read_sized(&fields, NAME_SIZE_MAX);
        reader_require(&fields, name_check(out->name, NULL) == 0);
        break;
    case ENTRY_CLOSE_BRANCH:
    case ENTRY_MERGED:
        out->strand = read_u64(&fields);
        out->last = read_bounded(&fields, HEIGHT_MAX);
        break;
    case ENTRY_CLOSE_HOLE:
    case ENTRY_PASS_HOLE:
        out->first = read_bounded(&fields, HEIGHT_MAX);
        out->last = read_bounded(&fields, HEIGHT_MAX);
        break;
    default:
        break;
    }
    reader_require(entries, !fields.failed);
    return !entries->failed;
}

bool entries_control(struct slice entries, struct control *out)
{
    struct reader reader = reader_of(entries);
    struct entry entry;

    while (entry_next(&reader, &entry)) {
        if (entry.type == ENTRY_CONTROL)
            return control_decode(out, entry.control);
    }
    return false;
}

static bool have_type(struct slice entries, enum entry_type first, enum entry_type last)
{
    struct reader reader = reader_of(entries);
    struct entry entry;

    while (entry_next(&reader, &entry)) {
        if (entry.type >= first && entry.type <= last)
            return true;
    }
    return false;
}

bool entries_have_marks(struct slice entries)
{
    return have_type(entries, ENTRY_CHECKPOINT, ENTRY_PASS_HOLE);
}

bool entries_have_checkpoint(struct slice entries)
{
    return have_type(entries, ENTRY_CHECKPOINT, ENTRY_CHECKPOINT);
}

bool entries_valid(struct slice entries)
{
    struct reader reader = reader_of(entries);
    struct entry entry;
    size_t controls = 0;

    while (entry_next(&reader, &entry)) {
        struct control control;
        if (entry.type != ENTRY_CONTROL)
            continue;
        if (++controls > 1 || !control_decode(&control, entry.control))
            return false;
        control_free(&control);
    }
    return reader_done(&reader);
}
