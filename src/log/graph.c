#include "src/log/graph.h"

#include <string.h>

void graph_free(struct graph *graph)
{
    free(graph->vertices);
    free(graph->by_strand);
    free(graph->by_height);
    *graph = (struct graph){0};
}

/* How many vertices start at or before the place. */
static size_t count_up_to(const struct graph *graph, struct place place)
{
    size_t low = 0;

    for (size_t high = graph->count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        const struct run *run = &graph->vertices[middle].run;
        if (run->lane != place.lane ? run->lane < place.lane : run->first <= place.height)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct vertex *graph_at(const struct graph *graph, struct place place)
{
    const size_t count = count_up_to(graph, place);
    struct vertex *vertex = count > 0 ? &graph->vertices[count - 1] : NULL;

    return vertex != NULL && vertex->run.lane == place.lane &&
                   vertex->run.tip.height >= place.height
               ? vertex
               : NULL;
}

struct vertex *graph_apply(struct graph *graph, const struct run_change *change)
{
    const struct run *run = &change->run;
    const size_t after = count_up_to(graph, (struct place){run->lane, run->first});
    struct vertex *same = after > 0 ? &graph->vertices[after - 1] : NULL;
    const size_t rest_size = (graph->count - after) * sizeof *same;

    if (same == NULL || same->run.lane != run->lane || same->run.first != run->first) {
        if (change->removed)
            return NULL;
        graph->vertices = grow(graph->vertices, graph->count++, sizeof *same);
        memmove(graph->vertices + after + 1, graph->vertices + after, rest_size);
        graph->vertices[after] = (struct vertex){.run = *run};
    } else if (change->removed) {
        memmove(same, same + 1, rest_size);
        graph->count--;
    } else {
        const bool grew = graph->linked && !same->extended && same->run.keeping == run->keeping &&
                          vertex_strand(same) == tip_strand(&run->tip) &&
                          same->run.tip.height < run->tip.height &&
                          graph->by_height[graph->count - 1]->run.first <= same->run.tip.height;
        same->run = *run;
        if (grew)
            return same;
    }
    graph->linked = false;
    return NULL;
}

static int compare_heights(const void *a, const void *b)
{
    const struct run *x = &(*(struct vertex *const *)a)->run;
    const struct run *y = &(*(struct vertex *const *)b)->run;

    return x->first != y->first ? COMPARE(x->first, y->first) : COMPARE(x->lane, y->lane);
}

static int compare_strands(const void *a, const void *b)
{
    const uint64_t x = vertex_strand(*(struct vertex *const *)a);
    const uint64_t y = vertex_strand(*(struct vertex *const *)b);

    return x != y ? COMPARE(x, y) : compare_heights(a, b);
}

/* How many of `by_strand` start at or before this height of the strand. */
static size_t strand_bound(const struct graph *graph, uint64_t strand, uint64_t height)
{
    size_t low = 0;

    for (size_t high = graph->count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        const struct vertex *vertex = graph->by_strand[middle];
        if (vertex_strand(vertex) != strand ? vertex_strand(vertex) < strand
                                            : vertex->run.first <= height)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool precedes(const struct vertex *candidate, const struct vertex *child,
                     struct tag_source tags)
{
    const uint64_t height = child->run.first - 1;
    uint64_t tag = hash_tag(&candidate->run.tip.hash);

    if (height < candidate->run.tip.height &&
        !tags.tag_at(tags.context, &candidate->run, height, &tag))
        return true;
    return tag == child->run.previous_tag;
}

/* Takes the highest known batch of `strand` up to `top` as the child's ancestor. A vertex's scratch
 * is the highest that it or an earlier one of its strand reaches. */
static void attach(const struct graph *graph, struct vertex *child, uint64_t strand, uint64_t top,
                   struct tag_source tags)
{
    for (size_t i = strand_bound(graph, strand, top); i > 0; i--) {
        struct vertex *candidate = graph->by_strand[i - 1];
        if (vertex_strand(candidate) != strand ||
            MIN(candidate->scratch, top) <= child->parent_height)
            return;
        const uint64_t height = MIN(candidate->run.tip.height, top);
        if (height > child->parent_height &&
            (height < child->run.first - 1 || precedes(candidate, child, tags))) {
            child->parent = candidate;
            child->parent_height = height;
        }
    }
}

static void find_parent(const struct graph *graph, struct vertex *child, struct tag_source tags)
{
    const struct lineage *lineage = &child->run.tip.lineage;
    uint64_t top = child->run.first - 1;

    for (size_t i = 0; i < lineage->count && child->parent == NULL; i++) {
        if (top >= lineage->starts[i].first)
            attach(graph, child, lineage->starts[i].strand, top, tags);
        top = MIN(top, lineage->starts[i].first - 1);
    }
    if (child->parent != NULL && child->parent_height == child->parent->run.tip.height) {
        child->parent->extended = true;
        child->parent->followed |= child->parent_height == child->run.first - 1;
    }
}

void graph_link(struct graph *graph, struct tag_source tags)
{
    if (graph->linked)
        return;
    graph->by_strand = reallocate(graph->by_strand, graph->count, sizeof(struct vertex *));
    graph->by_height = reallocate(graph->by_height, graph->count, sizeof(struct vertex *));
    for (size_t i = 0; i < graph->count; i++) {
        graph->vertices[i] = (struct vertex){.run = graph->vertices[i].run};
        graph->by_strand[i] = graph->by_height[i] = &graph->vertices[i];
    }
    sort(graph->by_strand, graph->count, sizeof(struct vertex *), compare_strands);
    sort(graph->by_height, graph->count, sizeof(struct vertex *), compare_heights);

    for (size_t i = 0; i < graph->count; i++) {
        struct vertex *vertex = graph->by_strand[i];
        vertex->scratch = vertex->run.tip.height;
        if (i > 0 && vertex_strand(graph->by_strand[i - 1]) == vertex_strand(vertex))
            vertex->scratch = MAX(vertex->scratch, graph->by_strand[i - 1]->scratch);
    }
    for (size_t i = 0; i < graph->count; i++)
        find_parent(graph, &graph->vertices[i], tags);
    graph->linked = true;
}

struct vertex *graph_find(const struct graph *graph, struct point point)
{
    struct vertex *vertex = graph_at(graph, (struct place){point.lane, point.height});

    if (vertex != NULL && vertex_strand(vertex) == point.strand)
        return vertex;
    for (size_t i = strand_bound(graph, point.strand, point.height); i > 0; i--) {
        vertex = graph->by_strand[i - 1];
        if (vertex_strand(vertex) != point.strand)
            break;
        if (vertex->run.tip.height >= point.height)
            return vertex;
    }
    return NULL;
}

int tip_compare(const struct tip *a, const struct tip *b)
{
    if (a->totals.records != b->totals.records)
        return COMPARE(a->totals.records, b->totals.records);
    if (a->height != b->height)
        return COMPARE(a->height, b->height);
    return slice_compare(BYTES_OF(a->hash), BYTES_OF(b->hash));
}

struct vertex *graph_longest(const struct graph *graph, const struct vertex *through,
                             uint64_t height)
{
    struct vertex *best = NULL;

    for (size_t i = 0; i < graph->count; i++) {
        struct vertex *vertex = graph->by_height[i];
        const struct vertex *parent = vertex->parent;
        vertex->scratch = through == NULL || vertex == through ||
                          (parent != NULL && parent->scratch != 0 &&
                           (parent != through || vertex->parent_height >= height));
        if (vertex->scratch != 0 && !vertex->extended &&
            (best == NULL || tip_compare(&vertex->run.tip, &best->run.tip) > 0))
            best = vertex;
    }
    return best;
}

static bool joins_parent(const struct vertex *vertex, enum keeping keeping)
{
    const struct vertex *parent = vertex->parent;

    return parent != NULL && vertex->parent_height == vertex->run.first - 1 &&
           parent->run.keeping >= keeping && vertex_strand(parent) == vertex_strand(vertex);
}

static int compare_spans(const void *a, const void *b)
{
    const struct span *x = a;
    const struct span *y = b;

    if (x->strand != y->strand)
        return COMPARE(x->strand, y->strand);
    return x->first != y->first ? COMPARE(x->first, y->first) : COMPARE(x->tag, y->tag);
}

void graph_spans(const struct graph *graph, enum keeping keeping, struct spans *out)
{
    /* A vertex's scratch is its span's first height, or 0 once a child has taken the span over. */
    uint64_t *firsts = reallocate(NULL, graph->count, sizeof *firsts);

    for (size_t i = 0; i < graph->count; i++) {
        struct vertex *vertex = graph->by_height[i];
        const bool kept = vertex->run.keeping >= keeping;
        const bool joins = kept && joins_parent(vertex, keeping);
        const uint64_t first = joins ? firsts[vertex->parent - graph->vertices] : vertex->run.first;
        firsts[vertex - graph->vertices] = first;
        vertex->scratch = kept ? first : 0;
        if (joins && vertex->parent_height == vertex->parent->run.tip.height)
            vertex->parent->scratch = 0;
    }
    free(firsts);

    out->spans = reallocate(out->spans, graph->count, sizeof *out->spans);
    out->count = 0;
    for (size_t i = 0; i < graph->count; i++) {
        const struct vertex *vertex = &graph->vertices[i];
        if (vertex->scratch != 0)
            out->spans[out->count++] = (struct span){
                .strand = vertex_strand(vertex),
                .first = vertex->scratch,
                .last = vertex->run.tip.height,
                .tag = hash_tag(&vertex->run.tip.hash),
                .top = vertex,
            };
    }
    sort(out->spans, out->count, sizeof *out->spans, compare_spans);
}

const struct run *span_run(const struct span *span, uint64_t height)
{
    const struct vertex *vertex = span->top;

    while (vertex->run.first > height)
        vertex = vertex->parent;
    return &vertex->run;
}
