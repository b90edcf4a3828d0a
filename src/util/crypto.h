/* SHA-256, HMAC, Ed25519 and AES-256-GCM, from OpenSSL. Safe on any thread. */
#pragma once

#include "src/util/bytes.h"

enum {
    HASH_SIZE = 32,
    KEY_SIZE = 32,
    SIGNATURE_SIZE = 64,
    CIPHER_TAG_SIZE = 16,
};

struct hash {
    uint8_t bytes[HASH_SIZE];
};

struct secret {
    uint8_t bytes[KEY_SIZE];
};

struct public_key {
    uint8_t bytes[KEY_SIZE];
};

struct signature {
    uint8_t bytes[SIGNATURE_SIZE];
};

/* The `bytes` of any of the four types above, as a slice. */
#define BYTES_OF(value) slice_of((value).bytes, sizeof(value).bytes)

struct hash hash_of(struct slice data);
/* The hash of `domain`, its NUL, and the parts one after another. */
struct hash hash_parts(const char *domain, const struct slice *parts, size_t count);
bool hash_equal(const struct hash *a, const struct hash *b);
/* The first eight bytes, for telling hashes apart where nothing rests on it but efficiency. */
uint64_t hash_tag(const struct hash *hash);

/* HMAC-SHA-256 under `key` of hash_parts(`purpose`, `context`). */
struct secret secret_derive(const struct secret *key, const char *purpose, struct slice context);
/* Compares in constant time. */
bool secret_equal(const struct secret *a, const struct secret *b);

/* An Ed25519 key pair. */
struct signer;

struct signer *signer_new(const struct secret *seed);
void signer_free(struct signer *signer);
struct public_key signer_public_key(const struct signer *signer);
/* `digest` comes from hash_parts, whose domain keeps one kind of message from another. */
struct signature signer_sign(const struct signer *signer, const struct hash *digest);
bool signature_valid(const struct public_key *key, const struct hash *digest,
                     const struct signature *signature);
bool public_key_equal(const struct public_key *a, const struct public_key *b);

/* Appends the ciphertext and its tag. A pair of `key` and `nonce` must never seal two texts. */
void cipher_seal(const struct secret *key, uint8_t nonce, struct slice plain, struct buffer *out);
/* Appends the plaintext, or returns false and appends nothing. */
bool cipher_open(const struct secret *key, uint8_t nonce, struct slice sealed, struct buffer *out);
