#include "src/util/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
    ERRNO_MAX = 255
};

int error_set(struct error *err, int code, const char *format, ...)
{
    if (err != NULL) {
        va_list arguments;
        va_start(arguments, format);
        vsnprintf(err->text, sizeof err->text, format, arguments);
        va_end(arguments);
        err->code = code;
    }
    return code;
}

int error_wrap(struct error *err, const char *format, ...)
{
    const struct error cause = *err;
    char context[sizeof err->text];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(context, sizeof context, format, arguments);
    va_end(arguments);
    return error_set(err, cause.code, "%s: %s", context, cause.text);
}

int error_code_named(const char *name)
{
    for (int code = 1; code <= ERRNO_MAX; code++) {
        const char *known = strerrorname_np(code);
        if (known != NULL && strcmp(known, name) == 0)
            return code;
    }
    return EIO;
}

void complete(struct completion completion, const struct error *err)
{
    if (completion.done != NULL)
        completion.done(completion.context, err);
}

void complete_with(struct completion completion, int code, const char *format, ...)
{
    struct error err = {.code = code};
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(err.text, sizeof err.text, format, arguments);
    va_end(arguments);
    complete(completion, &err);
}
