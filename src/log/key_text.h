/* A log's key as one line of text: replfs-key-1-RIGHT-HEX, with the log's id and a checksum. */
#pragma once

#include "src/log/charter.h"

struct key_text {
    struct hash log;
    struct log_secrets secrets;
};

/* Gives the signing seed if `can_sign`, else the reading key. */
void key_text_format(const struct key_text *key, struct buffer *out);
/* Ignores letter case and all white space. Fails with EINVAL, or EPROTONOSUPPORT for a later
 * release's key, and never quotes the text. */
int key_text_parse(struct key_text *key, const char *text, struct error *err);
