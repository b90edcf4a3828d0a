#include "src/log/want.h"

#include "src/log/commit.h"

enum {
    HAVES_PER_WANT = 512,
    HAVE_SIZE_MIN = 18,
};

static void span_put(struct buffer *out, const struct span *span)
{
    buffer_put_u64(out, span->strand);
    buffer_put_varint(out, span->first);
    buffer_put_varint(out, span->last - span->first);
    buffer_put_u64(out, span->tag);
}

static void span_read(struct reader *reader, struct span *span)
{
    *span = (struct span){.strand = read_u64(reader)};
    span->first = read_bounded(reader, HEIGHT_MAX);
    span->last = span->first + read_bounded(reader, HEIGHT_MAX - span->first);
    span->tag = read_u64(reader);
    reader_require(reader, span->strand != 0 && span->first > 0);
}

static struct log *read_log(struct logs *logs, struct reader *reader)
{
    struct log *log = log_by_tag(logs, read_u64(reader));

    return log != NULL && log->stored ? log : NULL;
}

void span_item_put(struct buffer *out, const struct log *log, const struct span *span)
{
    buffer_put_u64(out, hash_tag(&log->charter.id));
    span_put(out, span);
}

bool span_item_read(struct logs *logs, struct slice item, struct log **log, struct span *span)
{
    struct reader reader = reader_of(item);

    *log = read_log(logs, &reader);
    span_read(&reader, span);
    return reader_done(&reader);
}

void want_put(struct buffer *out, const struct want *want)
{
    buffer_put_u64(out, hash_tag(&want->log->charter.id));
    buffer_put_u64(out, want->strand);
    buffer_put_varint(out, want->heights.first);
    buffer_put_varint(out, want->heights.last);
    buffer_put_varint(out, want->have_count);
    for (size_t i = 0; i < want->have_count; i++)
        span_put(out, &want->haves[i]);
}

static bool starts_before(const struct span *a, const struct span *b)
{
    return a->strand != b->strand ? a->strand < b->strand : a->first < b->first;
}

bool want_read(struct logs *logs, struct reader *reader, struct want *want)
{
    *want = (struct want){.log = read_log(logs, reader)};
    want->strand = read_u64(reader);
    want->heights.first = read_bounded(reader, HEIGHT_MAX);
    want->heights.last = read_bounded(reader, HEIGHT_MAX);
    want->have_count = (size_t)read_bounded(reader, reader->rest.size / HAVE_SIZE_MIN);
    want->haves = reallocate(NULL, want->have_count, sizeof *want->haves);
    for (size_t i = 0; i < want->have_count; i++) {
        span_read(reader, &want->haves[i]);
        reader_require(reader, i == 0 || !starts_before(&want->haves[i], &want->haves[i - 1]));
    }
    return !reader->failed;
}

static bool span_has_tag(struct log *log, const struct span *span, uint64_t height, uint64_t tag)
{
    uint64_t own;

    return log_tag_at(log, span_run(span, height), height, &own) && own == tag;
}

static void emit(struct want *want, uint64_t last, void (*ask)(void *, struct slice), void *context)
{
    struct buffer encoded = {0};

    want->heights.last = last;
    want_put(&encoded, want);
    ask(context, buffer_slice(&encoded));
    buffer_free(&encoded);
    want->heights.first = last + 1;
    want->have_count = 0;
}

static bool overlaps(const struct span *a, const struct span *b)
{
    return a->strand == b->strand && a->first <= b->last && b->first <= a->last;
}

void want_span(struct log *log, struct span theirs, void (*ask)(void *context, struct slice want),
               void *context)
{
    const struct spans *own = log_spans(log);
    struct span haves[HAVES_PER_WANT];

    theirs.first = MAX(theirs.first, log_own_cut(log, theirs.strand));
    if (theirs.first > theirs.last)
        return;
    for (size_t i = 0; i < own->count; i++) {
        const struct span *span = &own->spans[i];
        if (overlaps(span, &theirs) && span->first <= theirs.first && span->last >= theirs.last &&
            span_has_tag(log, span, theirs.last, theirs.tag))
            return;
    }

    struct want want = {log, theirs.strand, {theirs.first, theirs.last}, haves, 0};
    for (size_t i = 0; i < own->count; i++) {
        struct span have = own->spans[i];
        if (!overlaps(&have, &theirs))
            continue;
        /* The peer can check a have only where its own span reaches. */
        if (have.last > theirs.last) {
            if (!span_has_tag(log, &have, theirs.last, theirs.tag))
                continue;
            have.last = theirs.last;
            have.tag = theirs.tag;
        }
        if (want.have_count == HAVES_PER_WANT && have.first > want.heights.first)
            emit(&want, have.first - 1, ask, context);
        if (want.have_count < HAVES_PER_WANT)
            haves[want.have_count++] = have;
    }
    emit(&want, theirs.last, ask, context);
}

struct page {
    struct log *log;
    struct page_limits limits;
    struct buffer *parcel;
    struct buffer wire;
    size_t size;
    size_t count;
    bool full;
};

static void add_batches(struct page *page, const struct span *span, uint64_t first, uint64_t last)
{
    for (uint64_t height = first; height <= last && !page->full; height++) {
        struct error err;
        struct batch batch;
        if (page->size >= page->limits.size) {
            page->full = true;
        } else if (log_read(page->log, span_run(span, height), height, !page->limits.stubs,
                            &page->wire, &batch, &err) == 0) {
            buffer_put_sized(page->parcel, buffer_slice(&page->wire));
            page->size += page->wire.size + (page->limits.count_plain ? batch.plain_size : 0);
            page->count++;
        } else {
            return;
        }
    }
}

/* A have that ends beyond the span cannot be checked, and is believed: a strand does not fork. If
 * it did, the peer sees that from this node's digest, and asks for all of the span. */
static void serve_span(struct page *page, const struct span *span, struct height_range heights,
                       const struct span *haves, size_t have_count)
{
    for (size_t i = 0; i < have_count && heights.first <= heights.last && !page->full; i++) {
        const struct span *have = &haves[i];
        if (have->strand != span->strand || have->first > heights.last)
            break;
        if (have->last < heights.first ||
            (have->last <= span->last && !span_has_tag(page->log, span, have->last, have->tag)))
            continue;
        add_batches(page, span, heights.first, have->first - 1);
        heights.first = have->last + 1;
    }
    add_batches(page, span, heights.first, heights.last);
}

size_t want_serve(const struct want *want, const struct peer *peer, struct page_limits limits,
                  struct buffer *parcel, bool *more)
{
    const struct spans *own = log_spans(want->log);
    struct page page = {.log = want->log, .limits = limits, .parcel = parcel};
    size_t passed = 0;

    for (size_t i = 0; i < own->count && !page.full; i++) {
        const struct span *span = &own->spans[i];
        if ((want->strand != 0 && span->strand != want->strand) ||
            span->last < want->heights.first || span->first > want->heights.last)
            continue;
        const uint64_t cut = log_cut_for(want->log, peer, span->strand);
        const struct height_range heights = {MAX(MAX(span->first, want->heights.first), cut),
                                             MIN(span->last, want->heights.last)};
        while (passed < want->have_count && starts_before(&want->haves[passed], span) &&
               !overlaps(&want->haves[passed], span))
            passed++;
        serve_span(&page, span, heights, want->haves + passed, want->have_count - passed);
    }
    buffer_free(&page.wire);
    *more = page.full;
    return page.count;
}
