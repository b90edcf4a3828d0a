/* The replfs command: what a verb is, and the command line that it is given. */
#pragma once

#include "src/config/store_path.h"
#include "src/util/memory.h"
#include "src/util/text.h"

/* Error codes beside errno values. Any other failure exits with 1 after "replfs: TEXT". */
enum {
    ERROR_USAGE = 1000, /* Exits with 2, and points to the verb's help. */
    ERROR_REPORTED,     /* Exits with 1 in silence: the verb's report says what is wrong. */
};

struct verb_option {
    const char *name;        /* Without the dashes. */
    const char *placeholder; /* NULL for a switch. */
    const char *help;
    char letter; /* Optional. */
};

struct command;

struct verb {
    const char *name;                  /* One word, or two such as "key export". */
    const char *operands;              /* As the usage line shows them. */
    const char *summary;               /* One line, for the list of verbs. */
    const char *details;               /* Optional paragraphs for --help, wrapped at 80 columns. */
    const struct verb_option *options; /* Optional; ends with a zeroed one. */
    size_t operands_min;
    size_t operands_max;
    bool takes_settings; /* Every node setting is an option too. */
    int (*run)(struct command *command, struct error *err);
};

struct given_option {
    const char *name; /* As the verb or the settings spell it. */
    const char *value;
};

struct command {
    const struct verb *verb;
    const char *store_flag; /* NULL unless given. */
    struct path store;
    bool json;
    const char **operands; /* Ends with NULL. */
    size_t operand_count;
    struct given_option *options; /* In the order given. */
    size_t option_count;
    void *connection; /* The client's. */
};

/* The options that every verb takes. */
extern const struct verb_option common_options[];

/* The index of the first argument from `at` on that is no common option or its value. */
size_t command_skip_common(char *const *arguments, size_t count, size_t at);

/* Fills in the operands and options of `command`, whose verb is set. Fails with ERROR_USAGE. */
int command_parse(struct command *command, char *const *arguments, size_t count, struct error *err);
void command_free(struct command *command);

/* The last value given, "yes" for a switch, or NULL. */
const char *command_option(const struct command *command, const char *name);
/* These leave `out` as it is if the option is absent, and fail with ERROR_USAGE. */
int command_duration(const struct command *command, const char *name, uint64_t *ms,
                     struct error *err);
int command_number(const struct command *command, const char *name, uint64_t min, uint64_t max,
                   uint64_t *out, struct error *err);

/* Appends a token or key: `operand` itself, or standard input if that is NULL or "-". */
int command_secret(const char *operand, const char *prompt, struct buffer *out, struct error *err);

/* Turns the failure in `err` into one of usage. */
int as_usage(struct error *err);
