/* The command line of replfsd. */
#pragma once

#include "src/config/settings.h"

#include <stdio.h>

enum action {
    ACTION_SERVE,
    ACTION_CHECK,
    ACTION_HELP,
    ACTION_VERSION,
};

struct options {
    enum action action;
    const char *store; /* NULL unless given. */
    bool detach;
    bool save;
    struct setting_change *changes; /* Owned; the values are the command line's. */
    size_t change_count;
};

/* Fails with EINVAL for wrong usage, which includes a bad value. */
int options_parse(struct options *options, int count, char **words, struct error *err);
void options_print_help(FILE *out);

/* The defaults, then STORE/replfs.conf, then the flags. */
int options_settings(const struct options *options, const char *store, struct settings *settings,
                     struct error *err);
