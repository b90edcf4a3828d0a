#include "src/kv/record.h"

void dots_add(struct dots *dots, struct dot dot)
{
    dots->items = grow(dots->items, dots->count, sizeof dot);
    dots->items[dots->count++] = dot;
}

bool dots_have(const struct dots *dots, struct dot dot)
{
    for (size_t i = 0; i < dots->count; i++) {
        if (dots->items[i].actor == dot.actor && dots->items[i].counter == dot.counter)
            return true;
    }
    return false;
}

void dots_free(struct dots *dots)
{
    free(dots->items);
    *dots = (struct dots){0};
}

void dots_encode(const struct dots *dots, struct buffer *out)
{
    buffer_put_varint(out, dots->count);
    for (size_t i = 0; i < dots->count; i++) {
        buffer_put_u64(out, dots->items[i].actor);
        buffer_put_varint(out, dots->items[i].counter);
    }
}

void dots_decode(struct dots *dots, struct reader *reader)
{
    for (size_t left = read_bounded(reader, KV_ENCODED_ACTORS_MAX); left > 0 && !reader->failed;
         left--) {
        struct dot dot = {.actor = read_u64(reader)};
        dot.counter = read_varint(reader);
        reader_require(reader, dot.counter > 0);
        dots_add(dots, dot);
    }
}

/* The index of the first entry whose actor is not below `actor`. */
static size_t clock_search(const struct dots *clock, uint64_t actor)
{
    size_t low = 0;

    for (size_t high = clock->count; low < high;) {
        const size_t middle = (low + high) / 2;
        if (clock->items[middle].actor < actor)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

bool clock_covers(const struct dots *clock, struct dot dot)
{
    const size_t at = clock_search(clock, dot.actor);

    return at < clock->count && clock->items[at].actor == dot.actor &&
           clock->items[at].counter >= dot.counter;
}

void clock_advance(struct dots *clock, struct dot dot)
{
    const size_t at = clock_search(clock, dot.actor);

    if (at < clock->count && clock->items[at].actor == dot.actor) {
        clock->items[at].counter = MAX(clock->items[at].counter, dot.counter);
        return;
    }
    dots_add(clock, dot);
    for (size_t i = clock->count - 1; i > at; i--)
        clock->items[i] = clock->items[i - 1];
    clock->items[at] = dot;
}

void clock_merge(struct dots *clock, const struct dots *other)
{
    for (size_t i = 0; i < other->count; i++)
        clock_advance(clock, other->items[i]);
}

void clock_decode(struct dots *clock, struct reader *reader)
{
    dots_decode(clock, reader);
    for (size_t i = 1; i < clock->count; i++)
        reader_require(reader, clock->items[i - 1].actor < clock->items[i].actor);
}
