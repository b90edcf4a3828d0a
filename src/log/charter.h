/* A charter: the signed first entry of a log. Its hash is the log's id. See docs/formats/log.md. */
#pragma once

#include "src/cluster/policy.h"
#include "src/util/crypto.h"

enum {
    LOG_FORMAT_VERSION = 1,
    LOG_NAME_SIZE_MAX = 200, /* Leaves room for @ID in a file name. */
    LOG_SHOWN_ID_SIZE = 8,
    CHARTER_NONCE_SIZE = 16,
    CHARTER_SIZE_MAX = 2048,
};

struct charter {
    struct hash id;
    struct public_key key;     /* Signs every batch. */
    struct public_key creator; /* The node that wrote first. */
    uint8_t nonce[CHARTER_NONCE_SIZE];
    struct secret key_check; /* Tells the right reading key from a wrong one. */
    int64_t created_ns;
    struct policy policy;
    char name[LOG_NAME_SIZE_MAX + 1];
};

/* The secrets of one log. The reading key follows from the signing seed, not the other way. */
struct log_secrets {
    bool can_sign;
    bool can_read;
    struct secret signing;
    struct secret reading;
};

struct log_secrets secrets_from_signing(const struct secret *signing);
/* What the node with `node_seed` signs a log of its own making with. */
struct log_secrets secrets_of_creator(const struct secret *node_seed,
                                      const struct charter *charter);
/* Whether these are the log's own secrets. */
bool secrets_fit(const struct log_secrets *secrets, const struct charter *charter);

/* Fails with EINVAL or ENAMETOOLONG unless a log may have this name. */
int log_name_check(struct slice name, struct error *err);

/* Signs `charter` into the empty `wire`, setting its id, key and key_check. */
void charter_seal(struct charter *charter, const struct log_secrets *secrets, struct buffer *wire);

struct hash charter_id(struct slice wire);
/* Fails with EBADMSG, or EPROTONOSUPPORT for a newer format. Does not check the signature. */
int charter_parse(struct charter *charter, struct slice wire, struct error *err);
/* Parses, and fails with EKEYREJECTED unless its own key signed it. */
int charter_open(struct charter *charter, struct slice wire, struct error *err);

/* Reads the four bytes of `magic` and the format version that start a charter or a batch. */
int log_format_read(struct reader *reader, const char *magic, const char *what, struct error *err);
