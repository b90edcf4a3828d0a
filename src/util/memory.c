#include "src/util/memory.h"

#include <stdio.h>
#include <string.h>

void *must_exist(void *pointer)
{
    if (pointer == NULL) {
        fputs("replfs: out of memory\n", stderr);
        abort();
    }
    return pointer;
}

void *allocate(size_t size)
{
    enum {
        THREAD_CACHED_MAX = 1024
    };

    /* glibc's calloc bypasses the cache of small blocks, and takes a lock. Unlike memset,
     * explicit_bzero is not turned back into it by the compiler. */
    if (size > THREAD_CACHED_MAX)
        return must_exist(calloc(1, size));

    void *memory = must_exist(malloc(MAX(size, 1)));
    explicit_bzero(memory, size);
    return memory;
}

void *reallocate(void *array, size_t count, size_t item_size)
{
    return must_exist(reallocarray(array, MAX(count, 1), item_size));
}

void *grow(void *array, size_t count, size_t item_size)
{
    /* The capacity is at least the power of two at or above the count. */
    if (array != NULL && (count & (count - 1)) != 0)
        return array;
    size_t capacity = 1;
    while (capacity <= count)
        capacity *= 2;
    return reallocate(array, capacity, item_size);
}

void *duplicate(const void *data, size_t size)
{
    char *copy = must_exist(malloc(size + 1));

    if (size > 0)
        memcpy(copy, data, size);
    copy[size] = '\0';
    return copy;
}

void sort(void *array, size_t count, size_t item_size, int (*compare)(const void *, const void *))
{
    if (count > 1)
        qsort(array, count, item_size, compare);
}
