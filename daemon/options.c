#include "daemon/options.h"

#include <getopt.h>
#include <string.h>

enum {
    OPTION_DETACH = 256,
    OPTION_SAVE,
    OPTION_CHECK,
    OPTION_FIRST_SETTING,
    HELP_COLUMN = 28,
};

static const struct option fixed_options[] = {
    {"store", required_argument, NULL, 's'},  {"detach", no_argument, NULL, OPTION_DETACH},
    {"save", no_argument, NULL, OPTION_SAVE}, {"check", no_argument, NULL, OPTION_CHECK},
    {"help", no_argument, NULL, 'h'},         {"version", no_argument, NULL, 'V'},
};

static struct option *list_options(void)
{
    size_t count = 0;

    while (setting_at(count) != NULL)
        count++;
    struct option *all = allocate((count + COUNT_OF(fixed_options) + 1) * sizeof *all);
    for (size_t i = 0; i < count; i++) {
        const struct setting *setting = setting_at(i);
        all[i] = (struct option){
            setting->name, setting->placeholder != NULL ? required_argument : optional_argument,
            NULL, OPTION_FIRST_SETTING + (int)i};
    }
    memcpy(all + count, fixed_options, sizeof fixed_options);
    return all;
}

static int add_change(struct options *options, const struct setting *setting, const char *value,
                      struct error *err)
{
    struct settings trial;

    options->changes = grow(options->changes, options->change_count, sizeof *options->changes);
    options->changes[options->change_count++] = (struct setting_change){setting, value};
    settings_init(&trial);
    return settings_set(&trial, setting->name, value, err);
}

/* getopt takes a switch's value only after an equals sign. */
static const char *value_of_setting(int count, char **words)
{
    if (optarg != NULL)
        return optarg;
    return optind < count && words[optind][0] != '-' ? words[optind++] : "yes";
}

static int take_option(struct options *options, int option, int count, char **words,
                       struct error *err)
{
    switch (option) {
    case 's':
        options->store = optarg;
        return 0;
    case OPTION_DETACH:
        options->detach = true;
        return 0;
    case OPTION_SAVE:
        options->save = true;
        return 0;
    case OPTION_CHECK:
        options->action = ACTION_CHECK;
        return 0;
    case 'h':
        options->action = ACTION_HELP;
        return 0;
    case 'V':
        options->action = ACTION_VERSION;
        return 0;
    case ':':
        return error_set(err, EINVAL, "%s needs a value", shown(words[optind - 1]).text);
    case '?':
        if (optopt > 0 && optopt < OPTION_DETACH)
            return error_set(err, EINVAL, "unknown option -%c", optopt);
        return error_set(err, EINVAL, "unknown option %s", shown(words[optind - 1]).text);
    default:
        return add_change(options, setting_at((size_t)(option - OPTION_FIRST_SETTING)),
                          value_of_setting(count, words), err);
    }
}

int options_parse(struct options *options, int count, char **words, struct error *err)
{
    struct option *all = list_options();
    int code = 0;

    *options = (struct options){0};
    while (code == 0) {
        const int option = getopt_long(count, words, "+:s:hV", all, NULL);
        if (option == -1)
            break;
        code = take_option(options, option, count, words, err);
    }
    free(all);
    if (code == 0 && optind < count)
        return error_set(err, EINVAL, "unexpected argument '%s'; name a store with --store",
                         shown(words[optind]).text);
    return code;
}

void options_print_help(FILE *out)
{
    fputs("Usage: replfsd [-s DIR] [OPTION]... [--SETTING VALUE]...\n"
          "Serves one replfs store: its mounts, its peers and its HTTP clients.\n\n"
          "  -s, --store DIR           the store ($REPLFS_STORE, else $XDG_DATA_HOME/replfs,\n"
          "                            or /var/lib/replfs for root)\n"
          "  --detach                  go into the background once ready\n"
          "  --save                    once ready, write the settings given to replfs.conf\n"
          "  --check                   print the settings that would hold, and exit\n"
          "  -h, --help                print this text\n"
          "  -V, --version             print the version\n\n"
          "Settings, which take precedence over STORE/replfs.conf:\n",
          out);
    for (size_t i = 0; setting_at(i) != NULL; i++) {
        const struct setting *setting = setting_at(i);
        const int width = fprintf(out, "  --%s %s", setting->name,
                                  setting->placeholder != NULL ? setting->placeholder : "[yes|no]");
        fprintf(out, "%*s%s\n", MAX(HELP_COLUMN - width, 1), "", setting->help);
    }
}

int options_settings(const struct options *options, const char *store, struct settings *settings,
                     struct error *err)
{
    settings_init(settings);
    int code = settings_load(settings, store, err);
    for (size_t i = 0; code == 0 && i < options->change_count; i++)
        code = settings_set(settings, options->changes[i].setting->name, options->changes[i].value,
                            err);
    return code != 0 ? code : settings_finish(settings, err);
}
