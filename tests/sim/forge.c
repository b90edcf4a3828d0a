#include "tests/sim/forge.h"

#include "src/log/ingest.h"

#include <stdio.h>
#include <string.h>

#define CREATED_NS (INT64_C(1700000000) * NS_PER_SECOND)

void forge_open(struct forge *forge, const struct secret *node_seed, const char *name,
                uint64_t replicas)
{
    struct signer *node_signer = signer_new(node_seed);
    struct charter *charter = &forge->charter;
    const struct hash nonce = hash_of(slice_text(name));

    *forge = (struct forge){0};
    charter->creator = signer_public_key(node_signer);
    signer_free(node_signer);
    memcpy(charter->nonce, nonce.bytes, sizeof charter->nonce);
    charter->created_ns = CREATED_NS;
    charter->policy = policy_default(DIRECTORY_LOG);
    charter->policy.replicas = replicas;
    snprintf(charter->name, sizeof charter->name, "%s", name);

    const struct log_secrets secrets = secrets_of_creator(node_seed, charter);
    charter_seal(charter, &secrets, &forge->charter_wire);
    forge->signer = signer_new(&secrets.signing);
}

void forge_close(struct forge *forge)
{
    buffer_free(&forge->charter_wire);
    signer_free(forge->signer);
    codec_free(&forge->codec);
}

struct tip forge_root(const struct forge *forge, uint64_t strand)
{
    struct tip tip = tip_of_charter(&forge->charter);

    tip_start_strand(&tip, strand);
    return tip;
}

void forge_parcel(const struct forge *forge, struct buffer *parcel)
{
    parcel_put(parcel, &forge->charter.id, buffer_slice(&forge->charter_wire), (struct slice){0});
}

/* Each batch has a time of its own, so that no two are alike. */
static int64_t next_time_ns(const struct forge *forge)
{
    return CREATED_NS + (int64_t)(forge->sealed + 1) * NS_PER_MS;
}

static void seal(struct forge *forge, struct tip *tip, struct payload *payload,
                 struct slice entries, struct buffer *parcel)
{
    const struct seal seal = {.log = forge->charter.id,
                              .signer = forge->signer,
                              .time_ns = next_time_ns(forge),
                              .entries = entries};
    struct buffer wire = {0};

    payload_finish(payload);
    batch_seal(&forge->codec, &seal, payload, tip, &wire);
    forge->sealed++;
    if (parcel != NULL)
        buffer_put_sized(parcel, buffer_slice(&wire));
    buffer_free(&wire);
    payload_free(payload);
}

static void seal_data(struct forge *forge, struct tip *tip, struct slice data, uint32_t records,
                      struct buffer *parcel)
{
    const struct file_state file = {.id = 1,
                                    .size = tip->totals.bytes,
                                    .first_height = 1,
                                    .modified_ns = next_time_ns(forge),
                                    .mode = 0644,
                                    .name = "data"};
    struct payload payload = {0};

    payload_add_piece(&payload, payload_add_file(&payload, &file), data, records > 1, records,
                      next_time_ns(forge));
    seal(forge, tip, &payload, (struct slice){0}, parcel);
}

void forge_record(struct forge *forge, struct tip *tip, struct slice body, struct buffer *parcel)
{
    seal_data(forge, tip, body, 1, parcel);
}

void forge_lines(struct forge *forge, struct tip *tip, uint32_t count, struct buffer *parcel)
{
    struct buffer lines = {0};

    for (uint32_t i = 0; i < count; i++)
        buffer_put(&lines, "a\n", 2);
    seal_data(forge, tip, buffer_slice(&lines), count, parcel);
    buffer_free(&lines);
}

void forge_destruction(struct forge *forge, struct tip *tip, struct buffer *parcel)
{
    const struct control control = {.revision = 1,
                                    .writer = forge->charter.creator,
                                    .destroyed = true,
                                    .policy = forge->charter.policy};
    struct payload payload = {0};
    struct buffer entries = {0};

    entry_put_control(&entries, &control);
    seal(forge, tip, &payload, buffer_slice(&entries), parcel);
    buffer_free(&entries);
}
