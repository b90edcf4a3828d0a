/* Errors on the wire, for clients and peers alike: an HTTP status and
 * {"error": text, "code": "ENOENT"}. The code is a name because the numbers differ by machine. */
#pragma once

#include "src/util/text.h"

#define JSON_TYPE "application/json"

/* EINVAL, EBADMSG 400; EKEYREJECTED, EKEYREVOKED, EKEYEXPIRED 401; EACCES, EPERM, ENOKEY 403;
 * ENOENT 404; EEXIST, EROFS, EBUSY 409; ESTALE 410; EMSGSIZE, EFBIG, E2BIG 413; EAGAIN,
 * EHOSTUNREACH, ECANCELED 503; ETIMEDOUT 504; ENOSPC, EDQUOT 507; a few like them; else 500. */
int http_status_of(int code);
/* The object, for a reply or a stream that says more. */
json_t *http_error_json(const struct error *err);
/* Appends `value` as one line of text, and releases it. */
void http_print_json(json_t *value, struct buffer *out);

/* Reads the object back. An unknown code becomes EIO, and any other body EPROTO. */
void refusal_parse(long status, struct slice body, struct error *err);
