/* Storing what a writer pushes. */
#include "src/log/ingest.h"
#include "src/log/push.h"

const char push_route[] = "log-push";

struct reception;

struct received {
    struct reception *reception;
    struct slice parcel;
    char *refusal;
};

struct reception {
    struct node *node;
    struct request *request;
    struct received *parcels;
    size_t count;
    size_t waiting;
};

static void leave(struct reception *reception)
{
    struct buffer answer = {0};

    if (--reception->waiting > 0)
        return;
    for (size_t i = 0; i < reception->count; i++) {
        char *refusal = reception->parcels[i].refusal;
        buffer_put_sized(&answer, slice_text(refusal != NULL ? refusal : ""));
        free(refusal);
    }
    request_answer(reception->request, &answer);
    free(reception->parcels);
    free(reception);
}

static void stored(void *context, const struct error *err)
{
    struct received *received = context;

    if (err != NULL) {
        const struct slice text = slice_text(err->text[0] != '\0' ? err->text : "refused");
        received->refusal = duplicate(text.data, text.size);
    }
    leave(received->reception);
}

void push_receive(void *logs, struct request *request)
{
    struct reception *reception = allocate(sizeof *reception);
    struct reader reader = reader_of(request->body);

    *reception = (struct reception){.node = ((struct logs *)logs)->node, .request = request};
    while (reader_more(&reader) && reception->count < PUSH_PARCELS_MAX) {
        struct parcel parcel;
        const struct slice wire = read_sized(&reader, MESSAGE_SIZE_MAX);
        reader_require(&reader, parcel_parse(&parcel, wire));
        reception->parcels = grow(reception->parcels, reception->count, sizeof(struct received));
        reception->parcels[reception->count++] = (struct received){reception, wire, NULL};
    }
    if (!reader_done(&reader) || reception->count == 0) {
        request_refuse_malformed(request);
        free(reception->parcels);
        free(reception);
        return;
    }
    reception->waiting = reception->count + 1;
    for (size_t i = 0; i < reception->count; i++)
        log_ingest(reception->node, reception->parcels[i].parcel, INGEST_PUSH,
                   (struct completion){stored, &reception->parcels[i]});
    leave(reception);
}
