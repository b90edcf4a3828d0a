#include "daemon/refusal.h"

#include "src/util/memory.h"

#include <string.h>

enum {
    REFUSAL_SIZE_MAX = 16384
};

int http_status_of(int code)
{
    switch (code) {
    case EINVAL:
    case EBADMSG:
    case ENAMETOOLONG:
    case ERANGE:
    case EILSEQ:
    case EPROTO:
    case EPROTONOSUPPORT:
    case EISDIR:
    case ENOTDIR:
        return 400;
    case EKEYREJECTED:
    case EKEYREVOKED:
    case EKEYEXPIRED:
        return 401;
    case EACCES:
    case EPERM:
    case ENOKEY:
        return 403;
    case ENOENT:
    case ENODATA:
        return 404;
    case EEXIST:
    case EROFS:
    case EBUSY:
    case EALREADY:
    case ENOTEMPTY:
    case EDESTADDRREQ:
    case EISCONN:
    case EMLINK:
        return 409;
    case ESTALE:
        return 410;
    case EMSGSIZE:
    case EFBIG:
    case E2BIG:
        return 413;
    case ENOSYS:
    case EOPNOTSUPP:
        return 501;
    case EAGAIN:
    case EHOSTUNREACH:
    case ECANCELED:
    case ESHUTDOWN:
    case ENOBUFS:
    case EMFILE:
        return 503;
    case ETIMEDOUT:
        return 504;
    case ENOSPC:
    case EDQUOT:
        return 507;
    default:
        return 500;
    }
}

json_t *http_error_json(const struct error *err)
{
    const char *name = strerrorname_np(err->code);

    return must_exist(json_pack("{s:o s:s}", "error", json_sentence(err->text), "code",
                                name != NULL ? name : "EIO"));
}

static int append_text(const char *text, size_t size, void *out)
{
    buffer_put(out, text, size);
    return 0;
}

void http_print_json(json_t *value, struct buffer *out)
{
    json_dump_callback(value, append_text, out, JSON_COMPACT | JSON_ENCODE_ANY);
    buffer_put_u8(out, '\n');
    json_decref(value);
}

void refusal_parse(long status, struct slice body, struct error *err)
{
    json_t *refusal = body.size > 0 && body.size <= REFUSAL_SIZE_MAX
                          ? json_loadb((const char *)body.data, body.size, 0, NULL)
                          : NULL;
    const char *text = NULL;
    const char *name = NULL;

    if (json_unpack(refusal, "{s:s s:s}", "error", &text, "code", &name) == 0) {
        json_t *harmless = json_sentence(text);
        error_set(err, error_code_named(name), "%s", json_string_value(harmless));
        json_decref(harmless);
    } else {
        error_set(err, EPROTO, "the answer has status %ld and gives no reason", status);
    }
    json_decref(refusal);
}
