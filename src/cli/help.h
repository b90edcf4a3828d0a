/* The texts of --help. */
#pragma once

#include "src/cli/command.h"

#include <stdio.h>

struct verb_group {
    const char *title;
    const struct verb *verbs[8]; /* Ends with NULL. */
};

/* `groups` ends with a zeroed one. With `first_word`, lists only the verbs that begin with it. */
void help_overview(FILE *out, const struct verb_group *groups, const char *first_word);
void help_verb(const struct verb *verb);
