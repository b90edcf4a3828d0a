#include "fuse/slots.h"

#include "src/util/memory.h"

struct slot {
    void *value;
    uint32_t next_free;
};

uint32_t slots_add(struct slots *slots, void *value)
{
    uint32_t number = slots->first_free;

    if (number != 0) {
        slots->first_free = slots->all[number - 1].next_free;
    } else {
        slots->all = grow(slots->all, slots->size, sizeof *slots->all);
        number = ++slots->size;
    }
    slots->all[number - 1] = (struct slot){.value = value};
    slots->used++;
    return number;
}

void *slots_get(const struct slots *slots, uint64_t number)
{
    return number >= 1 && number <= slots->size ? slots->all[number - 1].value : NULL;
}

void slots_remove(struct slots *slots, uint32_t number)
{
    slots->all[number - 1] = (struct slot){.next_free = slots->first_free};
    slots->first_free = number;
    slots->used--;
}

void slots_free(struct slots *slots)
{
    free(slots->all);
    *slots = (struct slots){0};
}
