/* An intrusive, doubly linked list. A zeroed list is empty and a zeroed link is in no list. */
#pragma once

#include "src/util/memory.h"

#include <stdbool.h>

struct link {
    struct link *previous;
    struct link *next;
};

struct list {
    struct link *first;
    struct link *last;
    size_t count;
};

static inline void list_append(struct list *list, struct link *link)
{
    *link = (struct link){.previous = list->last};
    *(list->last != NULL ? &list->last->next : &list->first) = link;
    list->last = link;
    list->count++;
}

static inline void list_remove(struct list *list, struct link *link)
{
    *(link == list->first ? &list->first : &link->previous->next) = link->next;
    *(link == list->last ? &list->last : &link->next->previous) = link->previous;
    *link = (struct link){0};
    list->count--;
}

/* Removes and returns the first link, or NULL. */
static inline struct link *list_pop(struct list *list)
{
    struct link *first = list->first;

    if (first != NULL)
        list_remove(list, first);
    return first;
}

/* Empties `list` and returns what it held, so that callbacks may add to it during a walk. */
static inline struct list list_take(struct list *list)
{
    const struct list taken = *list;

    *list = (struct list){0};
    return taken;
}

/* Walks a list. The body may remove the current link, and no other. */
#define list_each(at, list)                                                                      \
    for (struct link *at = (list)->first, *at##_next = at != NULL ? at->next : NULL; at != NULL; \
         at = at##_next, at##_next = at != NULL ? at->next : NULL)
