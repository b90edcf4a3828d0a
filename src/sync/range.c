#include "src/sync/topic.h"

#include <assert.h>

uint64_t range_last(struct range range)
{
    return range.bits >= 64 ? range.first : range.first | (UINT64_MAX >> range.bits);
}

bool range_has(struct range range, uint64_t position)
{
    return position >= range.first && position <= range_last(range);
}

size_t range_part(struct range range, uint64_t position)
{
    assert(range.bits <= 60);
    return (size_t)(position >> (60 - range.bits)) % RANGE_PARTS;
}

struct range range_child(struct range range, size_t part)
{
    assert(range.bits <= 60 && part < RANGE_PARTS);
    return (struct range){.first = range.first | (uint64_t)part << (60 - range.bits),
                          .bits = (uint8_t)(range.bits + 4)};
}
