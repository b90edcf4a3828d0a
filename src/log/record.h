/* Records, their addresses, and the files that they are written under. */
#pragma once

#include "src/util/crypto.h"
#include "src/util/memory.h"
#include "src/util/text.h"

#define RECORD_SIZE_MAX (4 * MIB)

/* NUMBER-HASH. The hash may be cut short, as people type it. */
struct address {
    uint64_t number;
    struct hash hash;
    uint8_t hash_size; /* How many bytes of the hash count; 0 for a bare number. */
};

/* Parses NUMBER, with any leading zeros, or NUMBER-HASH with an even 8 to 64 hex digits. */
bool address_parse(const char *text, struct address *out);
struct label address_format(const struct address *address);
bool address_matches(const struct address *address, const struct hash *hash);

/* `body` lasts until the next call into the log. */
struct record {
    struct address address;     /* Only the number, unless hashes were asked for. */
    struct address predecessor; /* Likewise. Number 0 stands for the log's first entry. */
    uint64_t file;
    int64_t time_ns;
    struct slice body;
};

enum {
    FILE_ROOT = 0,
    FOLDER_DEPTH_MAX = 64
};

enum file_flag {
    FILE_FOLDER = 1,
    FILE_BY_LINE = 2,  /* Its first record was written as a line. */
    FILE_UNLINKED = 4, /* The name is gone; the records stay. */
    FILE_PARTIAL = 8,  /* It is new, or cut in mid-write, and no close or fsync has followed. */
    FILE_FLAGS_ALL = 15,
};

/* A file or folder at one point of a history. Its id survives renaming. */
struct file_state {
    uint64_t id;
    uint64_t parent;
    uint64_t size;         /* Every byte ever written to it, held or not. */
    uint64_t first_height; /* Of the batch with its first byte; 0 while it is empty. */
    int64_t modified_ns;
    int64_t accessed_ns;
    uint32_t mode;  /* Permission bits. */
    uint32_t flags; /* enum file_flag */
    char name[NAME_SIZE_MAX + 1];
};

/* How much a history holds up to some point. */
struct totals {
    uint64_t records;
    uint64_t bytes;
};
