#include "src/cli/client.h"
#include "src/cli/launch.h"
#include "src/cli/output.h"
#include "src/cli/restart.h"
#include "src/cli/verbs.h"
#include "src/config/settings.h"

struct flags {
    struct given_option *given;
    size_t count;
};

static int flags_apply(const struct flags *flags, struct settings *settings, struct error *err)
{
    for (size_t i = 0; i < flags->count; i++) {
        if (settings_set(settings, flags->given[i].name, flags->given[i].value, err) != 0)
            return as_usage(err);
    }
    return 0;
}

static int flags_save(const struct flags *flags, const char *store, struct error *err)
{
    if (flags->count == 0)
        return 0;
    struct setting_change *changes = allocate(flags->count * sizeof *changes);
    for (size_t i = 0; i < flags->count; i++)
        changes[i] =
            (struct setting_change){setting_find(flags->given[i].name), flags->given[i].value};
    const int code = settings_save(store, changes, flags->count, err);
    free(changes);
    return code;
}

/* A daemon in the background runs on the file's settings, so edits to the file count. One in the
 * foreground may have flags of its own, which must stay. `running` is NULL if there is none. */
static int wanted_settings(const struct command *command, const json_t *running,
                           const struct flags *flags, struct settings *wanted, struct error *err)
{
    settings_init(wanted);
    const int code = running == NULL || field_flag(running, "detached")
                         ? settings_load(wanted, command->store.text, err)
                         : settings_set_json(wanted, json_object_get(running, "settings"), err);

    if (code != 0 || flags_apply(flags, wanted, err) != 0)
        return err->code;
    if (settings_finish(wanted, err) == 0)
        return 0;
    return flags->count > 0 ? as_usage(err) : err->code;
}

/* Fails with ENOTSUP if that takes a restart. */
static int put_in_force(struct command *command, const json_t *running,
                        const struct settings *wanted, const struct flags *flags, struct error *err)
{
    const struct call call = call_of("PUT", "/v1/admin/settings");
    json_t *values = settings_json(wanted);
    int code = 0;

    if (json_equal(values, json_object_get(running, "settings")))
        output_remark("the daemon is already running");
    else
        code = client_send_json(command, &call, values, NULL, err);
    if (code == 0)
        code = flags_save(flags, command->store.text, err);
    json_decref(values);
    return code;
}

static int adjust(struct command *command, const json_t *running, const struct flags *flags,
                  struct error *err)
{
    struct settings wanted;

    /* Root reaches any daemon, but its owner could not read the file that root would save. */
    if ((flags->count > 0 && store_check_owner(command->store.text, err) != 0) ||
        wanted_settings(command, running, flags, &wanted, err) != 0)
        return err->code;
    const int code = put_in_force(command, running, &wanted, flags, err);
    if (code != ENOTSUP)
        return code;
    if (!field_flag(running, "detached"))
        return error_set(err, EBUSY,
                         "the change needs a restart, and the daemon runs in the foreground or as "
                         "a service; put the setting in %s and restart it there",
                         shown(store_file(command->store.text, STORE_SETTINGS).text).text);
    return restart_daemon(command, running, flags->given, flags->count, err);
}

static int launch(struct command *command, const struct flags *flags, struct error *err)
{
    struct settings wanted;

    /* The daemon checks them too, but would not tell wrong usage from a failure. */
    if (wanted_settings(command, NULL, flags, &wanted, err) != 0)
        return err->code;
    return launch_start(command, flags->given, flags->count, true, err);
}

static int start(struct command *command, const struct flags *flags, struct error *err)
{
    struct settings scratch;
    json_t *running = NULL;

    settings_init(&scratch);
    if (flags_apply(flags, &scratch, err) != 0)
        return err->code;
    int code = launch_inquire(command, &running, err);
    if (code == ECONNREFUSED)
        code = launch(command, flags, err);
    else if (code == 0)
        code = adjust(command, running, flags, err);
    json_decref(running);
    return code;
}

static int run(struct command *command, struct error *err)
{
    struct flags flags = {.given = allocate((command->option_count + 1) * sizeof *flags.given)};
    json_t *report = NULL;

    for (size_t i = 0; i < command->option_count; i++) {
        if (setting_find(command->options[i].name) != NULL)
            flags.given[flags.count++] = command->options[i];
    }
    int code = start(command, &flags, err);
    free(flags.given);
    if (code == 0)
        code = launch_inquire(command, &report, err);
    if (code == 0)
        output_report(command, report, NULL);
    json_decref(report);
    return code;
}

const struct verb verb_start = {
    .name = "start",
    .operands = "",
    .summary = "Start the daemon, or change its settings",
    .details = "Starts replfsd in the background, saves the settings given in STORE/replfs.conf,\n"
               "and returns once it answers. If a daemon runs with other settings than these and\n"
               "the file's, they are changed. A setting that does not work changes nothing.\n"
               "An empty value restores the default.\n",
    .takes_settings = true,
    .run = run,
};
