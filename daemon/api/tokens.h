/* Bearer tokens for HTTP clients. The registry holds a hash of each, so a token works on every node
 * and its revocation spreads. The server checks a route's `access` before its handler runs. */
#pragma once

#include "daemon/http.h"

struct tokens;

struct tokens *tokens_open(struct node *node);
void tokens_close(struct tokens *tokens);

/* As api_authorize. A token that may write may also read. */
int token_check(struct node *node, const char *token, enum http_access access, const char *name,
                struct error *err);

/* The same, and quicker when a token comes again and again. */
int tokens_check(struct tokens *tokens, const char *token, enum http_access access,
                 const char *name, struct error *err);

/* Ends a long request with its token. Zeroed is not watching. */
struct token_watch {
    /* Called at most once, with the watch already removed. */
    void (*revoked)(struct token_watch *watch, const struct error *err);
    struct http_request *request;
    struct link link;
};

/* Does nothing for a request that came by the socket. Unwatch before the request ends. */
void token_watch(struct token_watch *watch, struct http_request *request,
                 void (*revoked)(struct token_watch *watch, const struct error *err));
void token_unwatch(struct token_watch *watch);
