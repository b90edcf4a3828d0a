/* A bundle: one log or key-value store as a stream of bytes, for backups and audits.
 * It is a header, the pages that export_step gives, and an end mark; see docs/formats/bundle.md.
 * Nothing here does I/O or needs a store. */
#pragma once

#include "src/cluster/policy.h"
#include "src/util/crypto.h"
#include "src/util/text.h"

/* Each call appends the next part of the stream to `out`. It holds nothing to free. */
struct bundle_writer {
    struct hash chain;
};

void bundle_write_header(struct bundle_writer *writer, enum directory_kind kind,
                         struct buffer *out);
/* An empty page adds nothing. */
void bundle_write_page(struct bundle_writer *writer, struct slice page, struct buffer *out);
void bundle_write_end(struct bundle_writer *writer, struct buffer *out);

/* Zeroed is at the start of a stream. */
struct bundle_reader {
    enum directory_kind kind; /* Known once a page has been given. */
    bool started;
    bool ended;
    uint64_t pages;
    struct hash chain;
    struct buffer pending;
    size_t consumed;
};

/* Adds the next bytes of the stream, cut anywhere. Take the pages before feeding more. */
void bundle_feed(struct bundle_reader *reader, struct slice bytes);
/* Sets `page` to the next one, whose checksum holds, valid until the next call on `reader`; or to
 * an empty one if more bytes are needed or the bundle has ended. Fails with EBADMSG for damage or
 * what is no bundle, and EPROTONOSUPPORT for a newer format. */
int bundle_next(struct bundle_reader *reader, struct slice *page, struct error *err);
/* At the end of the input: fails with EBADMSG unless the end mark came, and came last. */
int bundle_finish(const struct bundle_reader *reader, struct error *err);
void bundle_reader_free(struct bundle_reader *reader);

/* The check behind `replfs verify --file`. For a log it checks every signature and link against the
 * log's id alone; for a key-value store, the checksums. */
struct bundle_check;

struct bundle_check *bundle_check_new(void);
/* Takes the next bytes of the stream. Fails as bundle_next does, and with EKEYREJECTED for a batch
 * that the log's writer did not sign. */
int bundle_check_feed(struct bundle_check *check, struct slice bytes, struct error *err);
/* At the end of the input. Sets `report` to a new object with "kind" ("log" or "kv") and "pages".
 * A log adds "id", "name", "encrypted", "batches", "records" (a count), "head" (the address of the
 * newest), and "ranges" and "holes", both arrays of {"first", "last"} record numbers. A key-value
 * store adds "name" and "keys". */
int bundle_check_finish(struct bundle_check *check, json_t **report, struct error *err);
void bundle_check_free(struct bundle_check *check);
