/* An invitation as the one word that a person carries from one node to another. */
#pragma once

#include "src/node/node.h"

enum {
    INVITATION_SECRET_SIZE = 16
};

struct invitation_token {
    char address[ADDRESS_SIZE_MAX + 1];
    struct public_key inviter;
    uint8_t secret[INVITATION_SECRET_SIZE];
};

/* Appends lower-case letters and digits, so that a double click selects it whole. */
void invitation_token_format(const struct invitation_token *token, struct buffer *out);

/* Ignores letter case, white space, quotes and whatever is not ASCII, wherever they stand. Fails
 * with EINVAL, or EPROTONOSUPPORT for a later release's token, and never quotes the text. */
int invitation_token_parse(struct invitation_token *token, const char *text, struct error *err);
