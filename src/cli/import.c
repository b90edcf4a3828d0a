#include "src/bundle/bundle.h"
#include "src/cli/bundle_input.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

struct import {
    struct command *command;
    struct bundle_reader reader;
    uint64_t pages;
};

static int send_pages(void *context, struct slice data, struct error *err)
{
    struct import *import = context;
    struct slice page;

    bundle_feed(&import->reader, data);
    while (bundle_next(&import->reader, &page, err) == 0) {
        if (page.size == 0)
            return 0;
        struct call call = call_of("POST", "/v1/admin/import/%s",
                                   import->reader.kind == DIRECTORY_KV ? "kv" : "log");
        call.body = page;
        if (client_json(import->command, &call, NULL, err) != 0)
            break;
        import->pages++;
    }
    return err->code;
}

static void print_imported(const json_t *report)
{
    printf("Imported a bundle of %s.\n", rounded_size(field_count(report, "bytes")).text);
}

static int run(struct command *command, struct error *err)
{
    struct import import = {.command = command};
    uint64_t size = 0;
    int code = bundle_input_read(command->operands[0], "importing",
                                 (struct sink){send_pages, &import}, &size, err);

    if (code == 0)
        code = bundle_finish(&import.reader, err);
    bundle_reader_free(&import.reader);
    if (code != 0 && import.pages > 0)
        output_remark("the start of the bundle (%s) was sound, and has been stored",
                      counted(import.pages, "page").text);
    if (code != 0)
        return code;

    json_t *report =
        json_pack("{s:o, s:o}", "pages", json_count(import.pages), "bytes", json_count(size));
    output_report(command, report, print_imported);
    json_decref(report);
    return 0;
}

const struct verb verb_import = {
    .name = "import",
    .operands = "[FILE]",
    .summary = "Restore a bundle from FILE or standard input",
    .details = "Verifies each page, and adds what this node lacks under the bundle's own name.\n"
               "It removes nothing, so importing twice does no harm.\n",
    .operands_max = 1,
    .run = run,
};
