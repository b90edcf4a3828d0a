#include "src/bundle/bundle.h"
#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

#include <string.h>
#include <unistd.h>

struct export
{
    struct bundle_writer writer;
    struct buffer cursor;
    struct buffer answer;
    struct buffer framed;
    uint64_t size;
};

static int refuse_output(struct error *err)
{
    return error_set(err, errno, "cannot write the bundle: %s", strerror(errno));
}

static int export_page(struct command *command, struct export *export, struct error *err)
{
    struct call call = call_of("POST", "/v1/admin/directories/%s/export", command->operands[0]);

    call.body = buffer_slice(&export->cursor);
    export->answer.size = 0;
    if (client_bytes(command, &call, &export->answer, err) != 0)
        return err->code;

    struct reader reader = reader_of(buffer_slice(&export->answer));
    export->cursor.size = 0;
    buffer_put_slice(&export->cursor, read_sized(&reader, export->answer.size));
    if (reader.failed)
        return error_set(err, EPROTO, "the daemon's answer is not a page of a bundle");
    bundle_write_page(&export->writer, reader.rest, &export->framed);
    if (export->cursor.size == 0)
        bundle_write_end(&export->writer, &export->framed);
    if (export->framed.size > 0 && fwrite(export->framed.data, export->framed.size, 1, stdout) != 1)
        return refuse_output(err);
    export->size += export->framed.size;
    export->framed.size = 0;
    progress_show("exporting: %s", rounded_size(export->size).text);
    return 0;
}

static int run(struct command *command, struct error *err)
{

    struct export export = {0};
    int code = 0;

    if (isatty(STDOUT_FILENO))
        return error_set(err, ERROR_USAGE, "a bundle is binary; send it to a file or a pipe");
    bundle_write_header(&export.writer, directory_kind_of(command->operands[0]), &export.framed);
    do
        code = export_page(command, &export, err);
    while (code == 0 && export.cursor.size > 0);
    /* A backup counts only once it is on the disk. Pipes have none, and say EINVAL. */
    if (code == 0 && (fflush(stdout) != 0 || (fsync(STDOUT_FILENO) != 0 && errno != EINVAL)))
        code = refuse_output(err);
    buffer_free(&export.cursor);
    buffer_free(&export.answer);
    buffer_free(&export.framed);
    return code;
}

const struct verb verb_export = {
    .name = "export",
    .operands = "NAME",
    .summary = "Write a signed bundle to standard output",
    .details = "NAME is a log or a key-value store. A log's bundle holds every branch and no key,\n"
               "so an encrypted log stays encrypted. 'replfs verify --file' checks a bundle with\n"
               "no store, and 'replfs import' restores it.\n",
    .operands_min = 1,
    .operands_max = 1,
    .run = run,
};
