/* A batch: consecutive records and entries of one log under one signature.
 *
 * It is a stub (header, entries, index, signature) and a body. The stub holds the body's hash, so
 * it verifies alone. See docs/formats/log.md. Everything here is safe on any thread. */
#pragma once

#include "src/log/charter.h"
#include "src/log/entry.h"
#include "src/log/payload.h"

enum {
    LINEAGE_MAX = 8,
    BATCH_SALT_SIZE = 16
};

#define BATCH_SIZE_MAX (BODY_SIZE_MAX + INDEX_SIZE_MAX + ENTRIES_SIZE_MAX + KIB)

/* A strand is the batches that one writer process sealed in a row, so it cannot fork. A lineage
 * names a batch's own strand and the ones before it, with the height at which each begins. That
 * tells which history a batch is on even when its predecessors are missing. */
struct lineage {
    struct strand_start {
        uint64_t strand;
        uint64_t first;
    } starts[LINEAGE_MAX];
    size_t count;
};

/* The end of a history: all that the next batch must say of what came before. */
struct tip {
    uint64_t height; /* 0 is the charter. */
    struct hash hash;
    struct lineage lineage;
    struct totals totals;
    struct hash last_record;
    int64_t time_ns; /* The latest time on the history, so it never decreases. */
};

struct tip tip_of_charter(const struct charter *charter);
/* Makes the next batch the first of a new strand, whose id is not 0. */
void tip_start_strand(struct tip *tip, uint64_t strand);

static inline uint64_t tip_strand(const struct tip *tip)
{
    return tip->lineage.starts[0].strand;
}

enum batch_flag {
    BATCH_COMPRESSED = 1,
    BATCH_ENCRYPTED = 2,
};

/* Borrows the bytes that it was parsed from. */
struct batch {
    struct hash log;
    struct tip tip; /* After this batch: its own height, hash and lineage. */
    struct hash previous;
    struct hash previous_record;
    struct totals before;
    uint8_t flags; /* enum batch_flag */
    struct slice salt;
    struct slice entries;
    struct slice index;
    size_t plain_size;
    size_t body_size;
    struct hash body_hash;
    struct hash digest; /* What is signed. */
    struct signature signature;

    struct slice stub;
    struct slice body;
    bool whole; /* False for a stub whose body is elsewhere. */
};

/* Reusable compression state for one thread. Zeroed is ready. */
struct codec {
    struct ZSTD_CCtx_s *compressor;
    struct ZSTD_DCtx_s *decompressor;
};

void codec_free(struct codec *codec);

/* What sealing takes beside the payload. */
struct seal {
    struct hash log;
    const struct signer *signer;
    const struct secret *reading; /* NULL unless the log is encrypted. */
    uint8_t random[BATCH_SALT_SIZE];
    int64_t time_ns;
    struct slice entries;
};

/* Seals a finished payload as the batch after `tip` into the empty `wire`, and advances `tip`. */
void batch_seal(struct codec *codec, const struct seal *seal, const struct payload *payload,
                struct tip *tip, struct buffer *wire);

/* Parses a whole batch or a stub. Fails with EBADMSG, or EPROTONOSUPPORT for a newer format. */
int batch_parse(struct batch *batch, struct slice wire, struct error *err);
/* Fails with EBADMSG if the batch is whole and its body is not the one that the stub names. */
int batch_check_body(const struct batch *batch, struct error *err);
/* Checks the body and the signature: EKEYREJECTED unless this log's key signed it for this log.
 * `successor`, which may be NULL, is a batch verified already. If it names this one as its
 * predecessor, that hash proves every byte, and the signature needs no check. */
int batch_verify(const struct batch *batch, const struct charter *charter,
                 const struct batch *successor, struct error *err);

/* These fill an empty payload, which the caller frees also on failure. `reading` is needed for an
 * encrypted batch: ENOKEY without it. EBADMSG means that the writer signed nonsense. */
int batch_decode_index(const struct batch *batch, const struct secret *reading,
                       struct payload *payload, struct error *err);
int batch_decode(const struct batch *batch, struct codec *codec, const struct secret *reading,
                 struct payload *payload, struct error *err);

/* Recomputes the records' hashes into `hashes`, which may be NULL, and fails with EBADMSG unless
 * they are as many as the header says and end in its hash. */
int batch_hash_records(const struct batch *batch, const struct payload *payload,
                       const struct secret *reading, struct hash *hashes, struct error *err);

void lineage_put(struct buffer *out, const struct lineage *lineage);
/* Of a batch at `height`. */
void lineage_read(struct reader *reader, uint64_t height, struct lineage *lineage);
