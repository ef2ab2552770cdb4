// Attention, divided by KV head and by queries. When that leaves threads idle, the cells are divided too.
// A few queries wait for memory, so their KV heads stay together, and the cache is read in order.
#include <cmath>

#include "graph/plan.h"

namespace kernels {
namespace {

constexpr int FEWEST_CELLS = 256, CELL_MULTIPLE = 32;
constexpr float LOWEST = -1e30f; // finite, so that a query which has seen nothing gets no NaN

// The softmax of one query over one part of the cells. The sum of values follows it, on a cache line's edge.
struct alignas(64) Partial {
    float highest, total;
    float* values() { return reinterpret_cast<float*>(this + 1); }
};

struct Division {
    const Tensor* out;
    const Scratch* scratch;
    int group;    // heads for each KV head
    int together; // KV heads in one piece
    int blocks;   // of queries, for each KV head
    int parts;    // of the cells

    size_t partial_bytes() const { return sizeof(Partial) + out->ne[0] * sizeof(float); }

    Partial* partial(int64_t row, int part) const {
        return reinterpret_cast<Partial*>(scratch->as<char>() + (row * parts + part) * partial_bytes());
    }

    // Joins the parts of a row of the output. A head's sink takes a share of the softmax, and adds no value.
    template <class PartAt>
    void finish(int64_t row, int count, PartAt part_at) const {
        const Tensor* sinks = out->src[4];
        const float sink = sinks ? at(sinks)[row % out->ne[1]] : LOWEST;
        float highest = sink, *result = row_at(out, row);
        for (int i = 0; i < count; i++)
            highest = std::max(highest, part_at(i)->highest);
        float total = sinks ? std::exp(sink - highest) : 0;
        for (int i = 0; i < count; i++)
            total += part_at(i)->total * std::exp(part_at(i)->highest - highest);
        const int size = extent(out, 0);
        std::fill_n(result, size, 0.0f);
        for (int i = 0; i < count && total != 0; i++) {
            const float share = std::exp(part_at(i)->highest - highest) / total,
                        *values = part_at(i)->values();
            for (int j = 0; j < size; j++)
                result[j] += share * values[j];
        }
    }
};

struct Attend {
    Division division;
    void (*attend)(const Attention&);

    void operator()(const Shares& shares) const {
        const Tensor* out = division.out;
        const int heads = extent(out->src[1], 2) / division.together * extent(out, 3);
        shares.each(heads * division.blocks * division.parts, [&](int piece) {
            const int rest = piece / division.parts;
            run(rest / division.blocks, rest % division.blocks, piece % division.parts, shares.thread);
        });
    }

    void run(int head_and_slice, int block, int part, int thread) const {
        const Tensor* out = division.out;
        const Tensor *q = out->src[0], *k = out->src[1], *v = out->src[2], *mask = out->src[3],
                     *rows = out->src[5];
        const int together = division.together;
        const int kv_head = head_and_slice * together % extent(k, 2),
                  slice = head_and_slice * together / extent(k, 2);
        const int group = division.group, first = block * MOST_QUERIES;
        const int count = std::min(MOST_QUERIES, group * extent(q, 1) - first);
        const auto head_of = [&](int i) {
            return (kv_head + i / count) * group + (first + i % count) % group;
        };
        const auto token_of = [&](int i) { return (first + i % count) / group; };
        const auto row_of = [&](int i) {
            return (slice * out->ne[2] + token_of(i)) * out->ne[1] + head_of(i);
        };
        const auto partial_of = [&](int i) {
            return division.partial(division.parts > 1 ? row_of(i) : thread * MOST_QUERIES + i, part);
        };

        Query queries[MOST_QUERIES];
        for (int i = 0; i < together * count; i++) {
            const int token = token_of(i), head = head_of(i);
            queries[i] = {at(q, token, head, slice),
                          mask ? at<uint16_t>(mask, token, head % mask->ne[2], slice % mask->ne[3]) : nullptr,
                          partial_of(i)->values(), LOWEST, 0};
            std::fill_n(queries[i].out, out->ne[0], 0.0f);
        }
        const int cells = rows ? extent(rows, 0) : extent(k, 1);
        const int part_cells = divided_up(divided_up(cells, division.parts), CELL_MULTIPLE) * CELL_MULTIPLE;
        attend({queries, count, together, at<char>(k, 0, kv_head, slice / (q->ne[3] / k->ne[3])),
                at<char>(v, 0, kv_head, slice / (q->ne[3] / v->ne[3])), k->nb[1], v->nb[1], extent(k, 0),
                extent(v, 0), rows ? at<int32_t>(rows, slice) : nullptr, part * part_cells,
                std::min(cells, (part + 1) * part_cells), float_parameter(out, 0), float_parameter(out, 2)});
        for (int i = 0; i < together * count; i++) {
            *partial_of(i) = {queries[i].highest, queries[i].total};
            if (division.parts == 1)
                division.finish(row_of(i), 1, [&](int) { return partial_of(i); });
        }
    }
};

bool has_adjacent_heads(const Tensor* cache) {
    return cache->nb[2] == cache->nb[0] * cache->ne[0] / (cache->type == Type::q8_0 ? 32 : 1);
}

// As many KV heads as one piece has room for, if each thread still gets some cells.
int heads_together(const Tensor* q, const Tensor* k, const Tensor* v, int most_parts, int threads) {
    const int heads = extent(k, 2), queries = extent(q, 2) / heads * extent(q, 1);
    int together = has_adjacent_heads(k) && has_adjacent_heads(v) ? heads : 1;
    while (together > 1 && (heads % together || together * queries > MOST_QUERIES ||
                            heads / together * extent(q, 3) * most_parts < threads))
        together--;
    return together;
}

} // namespace

bool plan_attention(Plan& plan, int index) {
    const Tensor* out = plan.node(index);
    const Tensor *q = out->src[0], *k = out->src[1], *v = out->src[2], *mask = out->src[3],
                 *rows = out->src[5];
    const bool alibi = float_parameter(out, 1) != 0;
    if (alibi || out->src[6] || !has_float_rows(q) || !has_float_rows(out) || k->type != v->type ||
        (k->type != Type::f16 && k->type != Type::q8_0) || k->ne[2] != v->ne[2] || k->ne[0] % 32 ||
        v->ne[0] % 32 || (mask && mask->type != Type::f16))
        return false;

    const int group = extent(q, 2) / extent(k, 2), blocks = divided_up(group * q->ne[1], MOST_QUERIES);
    const int most_parts = std::max(1, (rows ? extent(rows, 0) : extent(k, 1)) / FEWEST_CELLS);
    const int together = heads_together(q, k, v, most_parts, plan.threads);
    const int pieces = blocks * extent(k, 2) / together * extent(q, 3);
    const int parts = std::clamp(divided_up(4 * plan.threads, pieces), 1, most_parts);
    const Division division{out, &plan.partial_sums, group, together, blocks, parts};
    plan.partial_sums.need(division.partial_bytes() *
                           (parts > 1 ? row_count(out) * parts : plan.threads * MOST_QUERIES));
    plan.add(Attend{division, k->type == Type::f16 ? plan.target.attend_f16 : plan.target.attend_q8_0});
    if (parts > 1) {
        plan.add([division](const Shares& shares) {
            shares.own(static_cast<int>(row_count(division.out)), [&](int row) {
                division.finish(row, division.parts, [&](int part) { return division.partial(row, part); });
            });
        });
    }
    return true;
}

} // namespace kernels
