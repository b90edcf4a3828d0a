#include "src/bundle/bundle.h"
#include "src/cli/bundle_input.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

#include <inttypes.h>
#include <string.h>
#include <strings.h>

static bool is_sound(const json_t *directory)
{
    return field_count(directory, "damage") == 0 && field_text(directory, "error")[0] == '\0';
}

static void show_progress(const json_t *progress)
{
    if (field_count(progress, "total") == 0)
        progress_show("verifying the database");
    else
        progress_show("verifying %" PRIu64 " of %" PRIu64 ": %" PRIu64 " checked in %s",
                      MIN(field_count(progress, "done") + 1, field_count(progress, "total")),
                      field_count(progress, "total"), field_count(progress, "checked"),
                      field_text(progress, "name"));
}

static void print_directory(const json_t *directory)
{
    const json_t *damage = json_object_get(directory, "damage");

    printf("%s: ", field_text(directory, "name"));
    if (is_sound(directory))
        output_coloured(COLOUR_GREEN, "ok");
    else
        output_coloured(COLOUR_RED, "%s", json_array_size(damage) > 0 ? "damaged" : "unfinished");
    printf(", %" PRIu64 " checked", field_count(directory, "checked"));
    if (field_count(directory, "repaired") > 0)
        printf(", %" PRIu64 " repaired", field_count(directory, "repaired"));
    putchar('\n');
    for (size_t i = 0; i < json_array_size(damage); i++)
        printf("  %s\n", json_string_value(json_array_get(damage, i)));
    if (field_text(directory, "error")[0] != '\0')
        printf("  %s\n", field_text(directory, "error"));
}

static void print_store(const json_t *result)
{
    const json_t *directories = json_object_get(result, "directories");

    if (field_text(result, "database")[0] != '\0')
        output_coloured(COLOUR_RED, "%s\n", field_text(result, "database"));
    for (size_t i = 0; i < json_array_size(directories); i++)
        print_directory(json_array_get(directories, i));
    if (json_array_size(directories) == 0)
        puts("There is nothing to verify.");
}

static int verify_store(struct command *command, struct error *err)
{
    const char *name = command->operands[0];
    const char *repair = command_option(command, "repair");
    struct call call = name != NULL ? call_of("POST", "/v1/admin/directories/%s/verify", name)
                                    : call_of("POST", "/v1/admin/verify");
    json_t *result = NULL;

    call_query(&call, "repair", repair);
    if (client_task(command, &call, show_progress, &result, err) != 0)
        return err->code;
    const json_t *directories = json_object_get(result, "directories");
    bool sound = field_text(result, "database")[0] == '\0' || field_flag(result, "refilled");
    for (size_t i = 0; i < json_array_size(directories); i++)
        sound &= is_sound(json_array_get(directories, i));
    json_object_set_new(result, "ok", json_boolean(sound));
    output_report(command, result, print_store);
    json_decref(result);
    if (sound)
        return 0;
    return error_set(err, EIO, "%s",
                     repair == NULL ? "not all is sound; 'replfs verify --repair' gets good copies "
                                      "from other nodes"
                                    : "not all could be repaired; start the other replicas and try "
                                      "again, or 'replfs import' a backup");
}

static void print_ranges(const char *title, const json_t *ranges)
{
    for (size_t i = 0; i < json_array_size(ranges); i++) {
        const uint64_t first = field_count(json_array_get(ranges, i), "first");
        const uint64_t last = field_count(json_array_get(ranges, i), "last");
        printf("%s: %s\n", title, last >= first ? record_range(first, last).text : "no records");
    }
}

static void print_bundle(const json_t *report)
{
    output_coloured(COLOUR_GREEN, "ok");
    if (strcmp(field_text(report, "kind"), "log") != 0) {
        printf(": %s of %s, whose checksums hold\n",
               counted(field_count(report, "keys"), "key").text, field_text(report, "name"));
        return;
    }
    printf(": %s in %s, signed by the log's writer\n",
           counted(field_count(report, "records"), "record").text,
           counted(field_count(report, "batches"), "batch").text);
    printf("log: %s%s\nid: %s\n", field_text(report, "name"),
           field_flag(report, "encrypted") ? " (encrypted)" : "", field_text(report, "id"));
    printf("head: %s\n", field_text(report, "head"));
    print_ranges("holds", json_object_get(report, "ranges"));
    print_ranges("lacks", json_object_get(report, "holes"));
}

static int feed(void *context, struct slice data, struct error *err)
{
    return bundle_check_feed(context, data, err);
}

static int verify_file(struct command *command, const char *path, struct error *err)
{
    const char *id = command_option(command, "id");
    struct bundle_check *check = bundle_check_new();
    json_t *report = NULL;
    uint64_t size = 0;
    int code = bundle_input_read(path, "verifying", (struct sink){feed, check}, &size, err);

    if (code == 0)
        code = bundle_check_finish(check, &report, err);
    if (code == 0 && id != NULL && (id[0] == '\0' || strcasecmp(id, field_text(report, "id")) != 0))
        code = error_set(err, EKEYREJECTED, "the bundle is not of that log: its id is '%s'",
                         field_text(report, "id"));
    if (code != 0) {
        json_decref(report);
        report = json_pack("{s:o}", "error", json_sentence(err->text));
    }
    json_object_set_new(report, "ok", json_boolean(code == 0));
    output_report(command, report, code == 0 ? print_bundle : NULL);
    json_decref(report);
    bundle_check_free(check);
    return code;
}

static int run(struct command *command, struct error *err)
{
    const char *path = command_option(command, "file");

    if (path == NULL && command_option(command, "id") != NULL)
        return error_set(err, ERROR_USAGE, "--id goes with --file");
    if (path == NULL)
        return verify_store(command, err);
    if (command->operand_count > 0 || command_option(command, "repair") != NULL)
        return error_set(err, ERROR_USAGE, "--file goes with neither NAME nor --repair");
    return verify_file(command, path, err);
}

static const struct verb_option options[] = {
    {"repair", NULL, "replace what is damaged by copies from other nodes", 0},
    {"file", "FILE", "check a bundle instead, with no store or daemon", 0},
    {"id", "ID", "with --file: fail unless the log has this whole id", 0},
    {0},
};

const struct verb verb_verify = {
    .name = "verify",
    .operands = "[NAME]",
    .summary = "Recheck every hash and signature",
    .details =
        "Checks what this node holds of NAME, or of everything. Exits with 1 on damage, and\n"
        "names the records.\n",
    .options = options,
    .operands_max = 1,
    .run = run,
};
