/* replfs: finds the verb on the command line, runs it, and turns its error into an exit status. */
#include "src/cli/client.h"
#include "src/cli/help.h"
#include "src/cli/mount.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

#include <locale.h>
#include <string.h>
#include <sys/stat.h>

enum {
    EXIT_USAGE = 2
};

static const struct verb_group groups[] = {
    {"This node", {&verb_mount, &verb_unmount, &verb_start, &verb_stop, &verb_status}},
    {"The cluster", {&verb_peers, &verb_invite, &verb_join, &verb_leave, &verb_remove, &verb_sync}},
    {"Logs, key-value stores and queues",
     {&verb_create, &verb_set, &verb_destroy, &verb_where, &verb_forward}},
    {"History and backups",
     {&verb_checkpoint, &verb_merge, &verb_graph, &verb_verify, &verb_export, &verb_import}},
    {"Access",
     {&verb_key_export, &verb_key_import, &verb_token_create, &verb_token_revoke,
      &verb_token_list}},
    {0},
};

/* The arguments, from which the words of the verb are taken out as they are recognised. */
struct line {
    char **arguments;
    size_t count;
    bool wants_help; /* It began with the word "help". */
};

/* The first argument that is no common option, or NULL. */
static const char *line_word(const struct line *line)
{
    const size_t at = command_skip_common(line->arguments, line->count, 0);

    return at < line->count ? line->arguments[at] : NULL;
}

static void line_drop_word(struct line *line)
{
    const size_t at = command_skip_common(line->arguments, line->count, 0);

    memmove(line->arguments + at, line->arguments + at + 1,
            (--line->count - at) * sizeof *line->arguments);
}

static bool line_has(const struct line *line, const char *argument)
{
    for (size_t i = 0; i < line->count && strcmp(line->arguments[i], "--") != 0; i++) {
        if (strcmp(line->arguments[i], argument) == 0)
            return true;
    }
    return false;
}

static bool line_asks_help(const struct line *line)
{
    return line->wants_help || line_has(line, "--help") || line_has(line, "-h");
}

/* With `second` NULL, any verb whose first word is `first`. */
static const struct verb *verb_find(const char *first, const char *second)
{
    for (const struct verb_group *group = groups; group->title != NULL; group++) {
        for (const struct verb *const *verb = group->verbs; *verb != NULL; verb++) {
            const char *name = (*verb)->name;
            const size_t size = strcspn(name, " ");
            if (slice_equal(slice_of(name, size), slice_text(first)) &&
                (second == NULL || strcmp(name + size + 1, second) == 0))
                return *verb;
        }
    }
    return NULL;
}

/* A mistyped verb must not become a new mount point, so a bare word has to exist already. */
static bool implies_mount(const char *word)
{
    struct stat status;

    if (strncmp(word, "-o", 2) == 0 || strncmp(word, "--log", 5) == 0)
        return true;
    if (word[0] == '-')
        return false;
    return strchr(word, '/') != NULL ||
           (stat(word, &status) == 0 ? S_ISDIR(status.st_mode) : errno == ENOTCONN);
}

static int show_overview(const struct line *line, const char *first_word)
{
    const bool asked = line_asks_help(line);

    help_overview(asked ? stdout : stderr, groups, first_word);
    return asked ? EXIT_SUCCESS : EXIT_USAGE;
}

/* Sets `verb`, or else deals with the line itself and returns the exit status. */
static int choose_verb(struct line *line, const struct verb **verb)
{
    if (line_word(line) != NULL && strcmp(line_word(line), "help") == 0) {
        line->wants_help = true;
        line_drop_word(line);
    }
    const char *word = line_word(line);
    if (word == NULL)
        return show_overview(line, NULL);
    *verb = strcmp(word, "umount") == 0 ? &verb_unmount : verb_find(word, NULL);
    if (*verb == NULL && implies_mount(word)) {
        *verb = &verb_mount;
    } else if (*verb == NULL) {
        output_remark(word[0] == '-' ? "'%s' is not an option here; 'replfs --help' lists them"
                                     : "'%s' is neither a command nor a folder; 'replfs --help' "
                                       "lists the commands, and 'replfs mount DIR' makes DIR",
                      shown(word).text);
    } else {
        line_drop_word(line);
    }
    if (*verb == NULL || strchr((*verb)->name, ' ') == NULL)
        return EXIT_USAGE;

    *verb = line_word(line) != NULL ? verb_find(word, line_word(line)) : NULL;
    if (*verb == NULL)
        return show_overview(line, word);
    line_drop_word(line);
    return EXIT_USAGE;
}

static int run(struct command *command, const struct line *line, struct error *err)
{
    if (line_asks_help(line)) {
        help_verb(command->verb);
        return 0;
    }
    if (command_parse(command, line->arguments, line->count, err) != 0 ||
        store_locate(command->store_flag, &command->store, err) != 0)
        return err->code;
    return command->verb->run(command, err);
}

static int exit_status_of(const struct verb *verb, int code, const struct error *err)
{
    if (code != 0 && code != ERROR_REPORTED)
        output_remark("%s", err->text);
    if (code == ERROR_USAGE) {
        fprintf(stderr, "Try 'replfs %s --help'.\n", verb->name);
        return EXIT_USAGE;
    }
    return code == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int run_line(struct line *line)
{
    struct command command = {0};
    struct error err = {0};

    if (line_has(line, "--version") || line_has(line, "-V")) {
        puts("replfs " PACKAGE_VERSION);
        return EXIT_SUCCESS;
    }
    if (strcmp(program_invocation_short_name, "mount.replfs") == 0) {
        command.verb = &verb_mount_helper;
    } else {
        const int status = choose_verb(line, &command.verb);
        if (command.verb == NULL)
            return status;
    }
    const int code = run(&command, line, &err);
    progress_clear();
    client_close(&command);
    command_free(&command);
    return exit_status_of(command.verb, code, &err);
}

int main(int argc, char **argv)
{
    struct line line = {.arguments = argv + 1, .count = (size_t)MAX(argc - 1, 0)};

    /* Only for the widths of names in tables. */
    setlocale(LC_CTYPE, "");
    const int status = run_line(&line);
    if ((fflush(stdout) == 0 && !ferror(stdout)) || status != EXIT_SUCCESS)
        return status;
    output_remark("cannot write to standard output: %s", strerror(errno));
    return EXIT_FAILURE;
}
