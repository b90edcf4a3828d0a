/* replfs over HTTP/1.1, and etcd over gRPC, as its own client library speaks it. */
#include "tests/bench/kv_load.h"

#include <nghttp2/nghttp2.h>
#include <string.h>

static void http_open(struct connection *connection UNUSED)
{
}

static void http_send(struct client *client, const struct workload *workload)
{
    struct buffer *request = &client->request;

    request->size = 0;
    buffer_print(request,
                 "%s /v1/kv/%s/%s%s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n"
                 "Content-Length: %zu\r\n\r\n",
                 workload->puts ? "PUT" : "GET", workload->store, client->key,
                 workload->puts ? "" : "?raw=1", workload->token,
                 workload->puts ? workload->value.size : 0);
    if (workload->puts)
        buffer_put_slice(request, workload->value);
    connection_write(client->connection, buffer_slice(request));
}

static void http_receive(struct connection *connection, struct slice bytes)
{
    static const char length_header[] = "\r\nContent-Length:";
    struct client *client = connection->client;

    buffer_put_slice(&client->reply, bytes);

    const char *text = buffer_text(&client->reply);
    const char *end = strstr(text, "\r\n\r\n");
    if (end == NULL)
        return;
    const char *length = strcasestr(text, length_header);
    if (length == NULL)
        die("a reply has no length: %s", text);

    const size_t head_size = (size_t)(end - text) + 4;
    const size_t body_size = strtoul(length + strlen(length_header), NULL, 10);
    if (client->reply.size < head_size + body_size)
        return;
    client->reply.size = 0;
    client_answered(client, strncmp(text, "HTTP/1.1 200", 12) == 0,
                    slice_of(text + head_size, body_size));
}

const struct protocol replfs_protocol = {
    .name = "replfs", .open = http_open, .send = http_send, .receive = http_receive};

static struct client *client_of(nghttp2_session *session, int32_t stream)
{
    return nghttp2_session_get_stream_user_data(session, stream);
}

static int on_data(nghttp2_session *session, uint8_t flags UNUSED, int32_t stream,
                   const uint8_t *data, size_t size, void *context UNUSED)
{
    buffer_put(&client_of(session, stream)->reply, data, size);
    return 0;
}

/* A call that fails has only trailers, and no message. */
static int on_close(nghttp2_session *session, int32_t stream, uint32_t code, void *context UNUSED)
{
    struct client *client = client_of(session, stream);
    const struct slice reply = buffer_slice(&client->reply);

    client->reply.size = 0;
    client_answered(client, code == 0 && reply.size > 0, reply);
    return 0;
}

static void grpc_open(struct connection *connection)
{
    nghttp2_session_callbacks *callbacks;
    nghttp2_session *session;

    nghttp2_session_callbacks_new(&callbacks);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_close);
    nghttp2_session_client_new(&session, callbacks, NULL);
    nghttp2_session_callbacks_del(callbacks);
    nghttp2_submit_settings(session, NGHTTP2_FLAG_NONE, NULL, 0);
    nghttp2_session_set_local_window_size(session, NGHTTP2_FLAG_NONE, 0, INT32_MAX);
    connection->session = session;
}

static ssize_t read_request(nghttp2_session *session UNUSED, int32_t stream UNUSED, uint8_t *out,
                            size_t room, uint32_t *flags, nghttp2_data_source *source,
                            void *context UNUSED)
{
    struct client *client = source->ptr;
    const size_t size = MIN(room, client->request.size - client->request_sent);

    memcpy(out, client->request.data + client->request_sent, size);
    client->request_sent += size;
    if (client->request_sent == client->request.size)
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    return (ssize_t)size;
}

static nghttp2_nv header(const char *name, const char *value)
{
    return (nghttp2_nv){(uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value),
                        NGHTTP2_NV_FLAG_NO_COPY_NAME | NGHTTP2_NV_FLAG_NO_COPY_VALUE};
}

static void grpc_send(struct client *client, const struct workload *workload)
{
    /* Protobuf tags of etcd's PutRequest and RangeRequest. */
    enum {
        TAG_KEY = 1 << 3 | 2,
        TAG_VALUE = 2 << 3 | 2,
        TAG_SERIALIZABLE = 7 << 3,
    };
    const nghttp2_nv headers[] = {
        header(":method", "POST"),
        header(":scheme", "http"),
        header(":path", workload->puts ? "/etcdserverpb.KV/Put" : "/etcdserverpb.KV/Range"),
        header(":authority", "localhost"),
        header("content-type", "application/grpc"),
        header("te", "trailers"),
    };
    const nghttp2_data_provider body = {.source.ptr = client, .read_callback = read_request};
    struct buffer message = {0};

    buffer_put_u8(&message, TAG_KEY);
    buffer_put_sized(&message, slice_text(client->key));
    if (workload->puts) {
        buffer_put_u8(&message, TAG_VALUE);
        buffer_put_sized(&message, workload->value);
    } else if (workload->stale_reads) {
        buffer_put_u8(&message, TAG_SERIALIZABLE);
        buffer_put_u8(&message, 1);
    }
    client->request.size = 0;
    client->request_sent = 0;
    buffer_put_u8(&client->request, 0);
    buffer_put_u32(&client->request, (uint32_t)message.size);
    buffer_put_slice(&client->request, buffer_slice(&message));
    buffer_free(&message);
    if (nghttp2_submit_request(client->connection->session, NULL, headers, COUNT_OF(headers), &body,
                               client) < 0)
        die("cannot start a gRPC call");
}

static void grpc_receive(struct connection *connection, struct slice bytes)
{
    if (nghttp2_session_mem_recv(connection->session, bytes.data, bytes.size) < 0)
        die("the server broke HTTP/2");
}

static void grpc_flush(struct connection *connection)
{
    struct buffer out = {0};
    const uint8_t *data;

    for (ssize_t size; (size = nghttp2_session_mem_send(connection->session, &data)) > 0;)
        buffer_put(&out, data, (size_t)size);
    connection_write(connection, buffer_slice(&out));
    buffer_free(&out);
}

const struct protocol etcd_protocol = {
    .name = "etcd",
    .multiplexed = true,
    .open = grpc_open,
    .send = grpc_send,
    .receive = grpc_receive,
    .flush = grpc_flush,
};
