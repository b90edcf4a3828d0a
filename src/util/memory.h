/* Allocation. Every size is bounded before it gets here, and all that was acknowledged is on disk,
 * so running out of memory ends the process and is handled like any other crash. */
#pragma once

#include <stddef.h>
#include <stdlib.h>
#include <sys/param.h>

#define KIB ((size_t)1024)
#define MIB (KIB * KIB)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, member) \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))
#define UNUSED __attribute__((unused))

/* `size` zeroed bytes. */
void *allocate(size_t size) __attribute__((malloc, returns_nonnull));

/* Resizes `array` to `count` items; new ones are not zeroed. */
void *reallocate(void *array, size_t count, size_t item_size) __attribute__((returns_nonnull));

/* Returns `array` with room for one item after its `count`. For arrays that only this grows. */
void *grow(void *array, size_t count, size_t item_size) __attribute__((returns_nonnull));

/* A copy of `size` bytes with a NUL after them. */
void *duplicate(const void *data, size_t size) __attribute__((malloc, returns_nonnull));

/* Ends the process if a library returned NULL for lack of memory; otherwise returns `pointer`. */
void *must_exist(void *pointer) __attribute__((returns_nonnull));

/* qsort that accepts an empty array at NULL. */
void sort(void *array, size_t count, size_t item_size, int (*compare)(const void *, const void *));

#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))
