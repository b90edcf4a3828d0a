#include "daemon/identity.h"

#include "daemon/loop.h"
#include "src/config/file.h"
#include "src/config/store_path.h"
#include "src/util/text.h"

#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define IDENTITY_KIND "replfs-identity "
#define IDENTITY_START IDENTITY_KIND "1 "

enum {
    CHECK_SIZE = 8
};

/* Any 32 bytes are a key, so without the check a flipped bit would make this another node. */
static void print_identity(const struct secret *seed, struct buffer *out)
{
    const struct hash check = hash_of(BYTES_OF(*seed));

    buffer_print(out, IDENTITY_START "%s %s", hex_of(BYTES_OF(*seed)).text,
                 hex_of(slice_of(check.bytes, CHECK_SIZE)).text);
}

static int parse_identity(struct slice text, const char *path, struct secret *seed,
                          struct error *err)
{
    struct reader reader = reader_of(text);
    struct buffer expected = {0};
    const struct slice start = read_slice(&reader, strlen(IDENTITY_START));
    const struct slice hex = read_slice(&reader, 2 * sizeof seed->bytes);

    if (slice_starts_with(start, slice_text(IDENTITY_KIND)) &&
        !slice_equal(start, slice_text(IDENTITY_START)))
        return error_set(err, EPROTONOSUPPORT, "a newer release wrote %s; upgrade replfs",
                         shown(path).text);
    if (hex_parse(hex, seed->bytes, sizeof seed->bytes))
        print_identity(seed, &expected);
    const bool sound = expected.size > 0 && slice_equal(text, buffer_slice(&expected));
    buffer_free(&expected);
    return sound ? 0
                 : error_set(err, EBADMSG,
                             "%s is damaged; restore it from a backup, or start with a new store",
                             shown(path).text);
}

static int make_identity(const char *store, const char *path, struct secret *seed,
                         struct error *err)
{
    struct buffer text = {0};

    if (access(store_file(store, STORE_LOCAL_DATABASE).text, F_OK) == 0)
        return error_set(err, ENOENT,
                         "%s is missing; restore it from a backup, or delete " STORE_LOCAL_DATABASE
                         " beside it to go on as a new node",
                         shown(path).text);
    loop_random(seed->bytes, sizeof seed->bytes);
    print_identity(seed, &text);
    buffer_put_u8(&text, '\n');
    const int code = file_write_atomic(path, buffer_slice(&text), S_IRUSR | S_IWUSR, err);
    buffer_free(&text);
    return code;
}

int identity_load(const char *store, struct secret *seed, struct error *err)
{
    const struct path path = store_file(store, STORE_IDENTITY);
    struct buffer text = {0};
    int code = file_read(path.text, KIB, &text, err);

    if (code == ENOENT)
        code = make_identity(store, path.text, seed, err);
    else if (code == 0)
        code = parse_identity(text_trim(buffer_slice(&text)), path.text, seed, err);
    buffer_free(&text);
    return code;
}
