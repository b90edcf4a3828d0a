/* Errors: an errno value and a sentence for a person.
 *
 * A function that can fail returns 0 or a positive errno value and fills its `struct error`.
 * One that has to wait takes a `struct completion` instead. */
#pragma once

#include <errno.h>

struct error {
    int code;
    char text[400];
};

/* Fills `err`, which may be NULL, and returns `code`. */
int error_set(struct error *err, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Puts "context: " before the text of `err`, and returns its code. */
int error_wrap(struct error *err, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* The errno value with a name such as "ENOENT"; EIO if there is none. */
int error_code_named(const char *name);

/* Called exactly once, on the loop, with NULL for success. The call may come before the function
 * that took the completion returns. It cannot be cancelled, and every wait behind it is bounded. */
struct completion {
    void (*done)(void *context, const struct error *err);
    void *context;
};

/* Calls `completion`, unless its `done` is NULL. */
void complete(struct completion completion, const struct error *err);

/* Calls `completion` with a new error. */
void complete_with(struct completion completion, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
