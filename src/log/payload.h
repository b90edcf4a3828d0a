/* What a batch says once decrypted: an index of the files that it touches, and its records.
 * The writer builds one, and a reader decodes one. Zeroed is empty. */
#pragma once

#include "src/log/record.h"

enum {
    BATCH_RECORDS_MAX = 16384,
    RECEIPT_KEY_SIZE = 16
};

#define INDEX_SIZE_MAX (256 * KIB)
/* Room for the largest record and for the table of pieces. */
#define BODY_SIZE_MAX (RECORD_SIZE_MAX + 320 * KIB)

/* A file's whole state after the batch. Its folders are always in the same index, so a batch
 * explains itself even when all before it are missing. */
struct file_entry {
    struct file_state state;
    uint64_t added; /* The file's last bytes that are in this batch. */
};

/* Remembers an Idempotency-Key. */
struct receipt {
    uint8_t key[RECEIPT_KEY_SIZE];
    uint64_t request; /* A digest of the path and the body. */
    uint64_t first;   /* Its records. The last is in this batch. */
    uint64_t last;
};

/* Consecutive records of one file, written at one time. */
struct piece {
    uint32_t file; /* In the index. */
    uint32_t offset;
    uint32_t size;
    bool by_line; /* Each line is a record, and so is a rest without a line end; else all is one. */
    int64_t time_ns;
};

struct payload {
    struct file_entry *files;
    size_t file_count;
    struct receipt *receipts;
    size_t receipt_count;

    struct piece *pieces;
    size_t piece_count;
    struct totals size;
    struct buffer body; /* The records' bodies and, once finished, the table of pieces. */
};

void payload_free(struct payload *payload);

/* Returns the entry's place in the index. */
uint32_t payload_add_file(struct payload *payload, const struct file_state *state);
void payload_add_receipt(struct payload *payload, const struct receipt *receipt);
/* Adds `data`, which makes `records` records, and grows the file's size and `added`. */
void payload_add_piece(struct payload *payload, uint32_t file, struct slice data, bool by_line,
                       uint32_t records, int64_t time_ns);
/* Ends the body with the table of pieces. Nothing may be added afterwards. */
void payload_finish(struct payload *payload);

void payload_encode_index(const struct payload *payload, struct buffer *out);
bool payload_decode_index(struct payload *payload, struct slice index);
/* Reads the pieces from `body`, given `size` and the index, and checks that they agree. */
bool payload_decode_pieces(struct payload *payload);

/* Walks the records. Zeroed but for `payload` starts at the first. */
struct record_walk {
    const struct payload *payload;
    size_t piece;
    uint32_t offset;
};

/* Fills the record's file, time and body. */
bool record_walk_next(struct record_walk *walk, struct record *out);

/* The hash in a record's address. `salt` is NULL unless the log is encrypted. */
struct hash record_hash(const struct record *record, uint64_t number,
                        const struct hash *predecessor, const struct secret *salt);

/* Appends to `out` up to `size` of the bytes that the payload adds to the file at `file` in its
 * index, passing over the first `skip`. */
void payload_copy_file(const struct payload *payload, uint32_t file, uint64_t skip, size_t size,
                       struct buffer *out);
/* The file's place in the index, or `file_count`. */
uint32_t payload_find_file(const struct payload *payload, uint64_t id);

void file_entry_put(struct buffer *out, const struct file_entry *entry);
void file_entry_read(struct reader *reader, struct file_entry *entry);
