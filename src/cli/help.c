#include "src/cli/help.h"

#include "src/config/settings.h"

#include <string.h>

enum {
    HELP_COLUMN = 30
};

/* Goes on from a line of which `used` columns are taken. */
static void print_aligned(FILE *out, int used, const char *text)
{
    if (used + 2 > HELP_COLUMN) {
        fputc('\n', out);
        used = 0;
    }
    fprintf(out, "%*s%s\n", HELP_COLUMN - used, "", text);
}

static void print_option(FILE *out, const struct verb_option *option)
{
    int used = option->letter != 0 ? fprintf(out, "  -%c, --%s", option->letter, option->name)
                                   : fprintf(out, "      --%s", option->name);

    if (option->placeholder != NULL)
        used += fprintf(out, " %s", option->placeholder);
    print_aligned(out, used, option->help);
}

static void print_options(FILE *out, const struct verb_option *options)
{
    for (; options != NULL && options->name != NULL; options++)
        print_option(out, options);
}

static void print_verbs(FILE *out, const struct verb *const *verbs, const char *prefix)
{
    for (; *verbs != NULL; verbs++) {
        const struct verb *verb = *verbs;
        if (strncmp(verb->name, prefix, strlen(prefix)) == 0)
            print_aligned(out, fprintf(out, "  %s %s", verb->name, verb->operands), verb->summary);
    }
}

void help_overview(FILE *out, const struct verb_group *groups, const char *first_word)
{
    if (first_word != NULL) {
        fprintf(out, "Usage: replfs %s COMMAND [OPTION]...\n\n", first_word);
        for (; groups->title != NULL; groups++)
            print_verbs(out, groups->verbs, first_word);
        return;
    }
    fputs("Usage: replfs DIR\n"
          "       replfs COMMAND [OPTION]... [ARGUMENT]...\n\n"
          "Mounts replicated, signed, append-only logs at DIR, and administers them.\n",
          out);
    for (; groups->title != NULL; groups++) {
        fprintf(out, "\n%s:\n", groups->title);
        print_verbs(out, groups->verbs, "");
    }
    fputs("\nOptions, before or after the command:\n", out);
    print_options(out, common_options);
    print_option(out, &(struct verb_option){"version", NULL, "show the version", 'V'});
    fputs("\n'replfs COMMAND --help' says more. Exit status: 0 done, 1 failed, 2 wrong usage.\n",
          out);
}

void help_verb(const struct verb *verb)
{
    printf("Usage: replfs %s [OPTION]...%s%s\n\n%s.\n", verb->name,
           verb->operands[0] != '\0' ? " " : "", verb->operands, verb->summary);
    if (verb->details != NULL)
        printf("\n%s%s", verb->details,
               slice_ends_with(slice_text(verb->details), slice_text("\n")) ? "" : "\n");
    puts("\nOptions:");
    print_options(stdout, verb->options);
    for (size_t i = 0; verb->takes_settings && setting_at(i) != NULL; i++) {
        const struct setting *setting = setting_at(i);
        print_option(stdout,
                     &(struct verb_option){setting->name, setting->placeholder, setting->help, 0});
    }
    print_options(stdout, common_options);
}
