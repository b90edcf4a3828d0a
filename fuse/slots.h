/* Small numbers for pointers, since the kernel is given no address. Zeroed is empty. */
#pragma once

#include <stdint.h>

struct slots {
    struct slot *all;
    uint32_t size;
    uint32_t used;
    uint32_t first_free;
};

/* Returns a number from 1 to `size`; one that was removed may be given again. */
uint32_t slots_add(struct slots *slots, void *value);
/* NULL if the number is not in use. */
void *slots_get(const struct slots *slots, uint64_t number);
void slots_remove(struct slots *slots, uint32_t number);
void slots_free(struct slots *slots);
