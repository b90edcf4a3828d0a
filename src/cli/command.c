#include "src/cli/command.h"

#include "src/config/settings.h"
#include "src/util/units.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define SECRET_SIZE_MAX (16 * KIB)

const struct verb_option common_options[] = {
    {"store", "DIR", "the store ($REPLFS_STORE, else the default one)", 's'},
    {"json", NULL, "report as JSON", 0},
    {"help", NULL, "show this help", 'h'},
    {0},
};

/* One argument that begins with a dash, taken apart. */
struct flag {
    char name[64]; /* Empty for a letter. */
    char letter;
    const char *value; /* What follows "=" or the letter; NULL if nothing does. */
};

static struct flag flag_of(const char *argument)
{
    struct flag flag = {0};

    if (argument[1] != '-') {
        flag.letter = argument[1];
        flag.value = argument[2] != '\0' ? argument + 2 : NULL;
        return flag;
    }
    const size_t size = strcspn(argument + 2, "=");
    memcpy(flag.name, argument + 2, MIN(size, sizeof flag.name - 1));
    flag.value = argument[2 + size] == '=' ? argument + 3 + size : NULL;
    return flag;
}

static const struct verb_option *option_find(const struct verb_option *options,
                                             const struct flag *flag)
{
    for (; options != NULL && options->name != NULL; options++) {
        if (flag->letter != 0 ? options->letter == flag->letter
                              : strcmp(options->name, flag->name) == 0)
            return options;
    }
    return NULL;
}

static bool is_flag(const char *argument)
{
    return argument[0] == '-' && argument[1] != '\0';
}

size_t command_skip_common(char *const *arguments, size_t count, size_t at)
{
    while (at < count && is_flag(arguments[at])) {
        const struct flag flag = flag_of(arguments[at]);
        const struct verb_option *option = option_find(common_options, &flag);
        if (option == NULL)
            break;
        at += option->placeholder != NULL && flag.value == NULL ? 2 : 1;
    }
    return MIN(at, count);
}

/* Takes the option at `*at`, and moves `*at` to its value if that is the next argument. */
static int take_option(struct command *command, char *const *arguments, size_t count, size_t *at,
                       struct error *err)
{
    const struct flag flag = flag_of(arguments[*at]);
    const char *next = *at + 1 < count ? arguments[*at + 1] : NULL;
    const struct verb_option *option = option_find(command->verb->options, &flag);
    const struct setting *setting = command->verb->takes_settings ? setting_find(flag.name) : NULL;

    if (option == NULL)
        option = option_find(common_options, &flag);
    if (option == NULL && setting == NULL)
        return error_set(err, ERROR_USAGE, "'%.80s' is not an option of '%s'",
                         shown(arguments[*at]).text, command->verb->name);

    struct given_option given = {option != NULL ? option->name : setting->name, flag.value};
    const char *placeholder = option != NULL ? option->placeholder : setting->placeholder;
    if (option != NULL && placeholder == NULL && flag.value != NULL)
        return error_set(err, ERROR_USAGE, "--%s takes no value", given.name);
    if (given.value == NULL && next != NULL &&
        (placeholder != NULL || (option == NULL && !is_flag(next)))) {
        given.value = next;
        ++*at;
    }
    if (given.value == NULL && placeholder != NULL)
        return error_set(err, ERROR_USAGE, "--%s needs a value: %s", given.name, placeholder);
    if (given.value == NULL)
        given.value = "yes";
    command->options[command->option_count++] = given;
    return 0;
}

int command_parse(struct command *command, char *const *arguments, size_t count, struct error *err)
{
    const struct verb *verb = command->verb;
    bool options_ended = false;

    command->operands = allocate((count + 1) * sizeof *command->operands);
    command->options = allocate((count + 1) * sizeof *command->options);
    for (size_t at = 0; at < count; at++) {
        if (options_ended || !is_flag(arguments[at]))
            command->operands[command->operand_count++] = arguments[at];
        else if (strcmp(arguments[at], "--") == 0)
            options_ended = true;
        else if (take_option(command, arguments, count, &at, err) != 0)
            return ERROR_USAGE;
    }
    command->store_flag = command_option(command, "store");
    command->json = command_option(command, "json") != NULL;
    if (command->operand_count < verb->operands_min)
        return error_set(err, ERROR_USAGE, "'%s' needs %s", verb->name, verb->operands);
    if (command->operand_count > verb->operands_max)
        return error_set(err, ERROR_USAGE, "'%s' takes %s%s", verb->name,
                         verb->operands_max == 0 ? "no arguments but options" : "no more than ",
                         verb->operands);
    return 0;
}

void command_free(struct command *command)
{
    free(command->operands);
    free(command->options);
}

const char *command_option(const struct command *command, const char *name)
{
    for (size_t i = command->option_count; i > 0; i--) {
        if (strcmp(command->options[i - 1].name, name) == 0)
            return command->options[i - 1].value;
    }
    return NULL;
}

int as_usage(struct error *err)
{
    err->code = ERROR_USAGE;
    return ERROR_USAGE;
}

int command_duration(const struct command *command, const char *name, uint64_t *ms,
                     struct error *err)
{
    const char *text = command_option(command, name);

    if (text == NULL || parse_duration(text, ms, err) == 0)
        return 0;
    error_wrap(err, "--%s", name);
    return as_usage(err);
}

int command_number(const struct command *command, const char *name, uint64_t min, uint64_t max,
                   uint64_t *out, struct error *err)
{
    const char *text = command_option(command, name);

    if (text == NULL || parse_number(text, min, max, out, err) == 0)
        return 0;
    error_wrap(err, "--%s", name);
    return as_usage(err);
}

int command_secret(const char *operand, const char *prompt, struct buffer *out, struct error *err)
{
    if (operand != NULL && strcmp(operand, "-") != 0) {
        buffer_put_slice(out, slice_text(operand));
        return 0;
    }
    if (isatty(STDIN_FILENO))
        fprintf(stderr, "Paste the %s, then press Enter and Ctrl-D:\n", prompt);
    const size_t size = fread(buffer_reserve(out, SECRET_SIZE_MAX), 1, SECRET_SIZE_MAX, stdin);
    out->size += size;
    if (ferror(stdin))
        return error_set(err, EIO, "cannot read standard input: %s", strerror(errno));
    if (size == SECRET_SIZE_MAX)
        return error_set(err, EINVAL, "standard input is too long to be the %s", prompt);
    if (text_trim(buffer_slice(out)).size == 0)
        return error_set(err, EINVAL, "standard input is empty; it should hold the %s", prompt);
    return 0;
}
