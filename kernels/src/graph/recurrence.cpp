// Gated delta layers. llama.cpp gathers each sequence's state from its cache, updates the copy and copies
// that back. Where nothing else needs the copies, the state is updated where it lies.
#include "graph/plan.h"

namespace kernels {
namespace {

constexpr int NEARBY = 64; // nodes, within which a layer's are looked for

// Where the new states go, in floats.
struct Destination {
    float* data;
    size_t sequence_stride, snapshot_stride;
    int snapshots;
};

bool reads(const Tensor* node, const Tensor* stored) {
    return std::any_of(node->src, node->src + 10, [&](const Tensor* t) { return t && storage(t) == stored; });
}

// The copy of the new states, if it comes next and is all that reads them.
const Tensor* only_copy(const Plan& plan, int index, const Destination& own) {
    const Tensor *out = plan.node(index), *copy = plan.node(plan.next_working(index));
    if (!copy || copy->op != Op::cpy || copy->src[0]->src[0] != out || copy->src[0]->data != own.data)
        return nullptr;
    const int64_t size = static_cast<int64_t>(own.sequence_stride), sequences = out->src[2]->ne[3];
    const Tensor* from = copy->src[0];
    if (!has_float_rows(copy) || copy->ne[0] != size || copy->ne[1] != sequences ||
        copy->ne[2] != own.snapshots || copy->ne[3] != 1 || !is_dense_float(from) || plan.uses(from) != 1 ||
        storage(copy)->op != Op::none)
        return nullptr;
    int other_uses = plan.uses(out) - 1;
    for (int i = index + 1; i < index + NEARBY && other_uses && plan.node(i); i++) {
        const Tensor* view = plan.node(i);
        other_uses -= view->op == Op::view && view->src[0] == out && !overlap(view, from);
    }
    return other_uses ? nullptr : copy;
}

// The gathering of the old states, if they can be read from the cache instead.
const Tensor* needless_gather(const Plan& plan, int index) {
    const Tensor *state = plan.node(index)->src[5], *gather = storage(state);
    if (gather->op != Op::get_rows || gather->data != state->data || row_count(gather) != state->ne[3] ||
        gather->ne[0] != state->ne[0] * state->ne[1] * state->ne[2])
        return nullptr;
    const Tensor *cache = gather->src[0], *ids = gather->src[1];
    if (!has_float_rows(cache) || storage(cache)->op != Op::none || storage(ids)->op != Op::none ||
        ids->ne[0] != state->ne[3] || ids->nb[0] != sizeof(int32_t))
        return nullptr;
    for (const Tensor* view = state; view != gather; view = view->src[0]) {
        if (!is_view(view) || plan.uses(view) != 1)
            return nullptr;
    }
    int other_uses = plan.uses(gather) - 1;
    for (int i = index - 1; i >= std::max(0, index - NEARBY); i--) {
        const Tensor* node = plan.node(i);
        if (node == gather)
            return other_uses || !does_work(gather) ? nullptr : gather;
        if (does_work(node) && (reads(node, gather) || node->view_src == storage(cache)))
            return nullptr;
        other_uses -= node->src[0] == gather && is_view(node) && is_empty(node);
    }
    return nullptr;
}

// Whether one sequence would overwrite the state that another starts from, as when it has just been forked.
bool crosses(const float* const* sources, int sequences, const Destination& to, size_t size) {
    for (int reader = 0; reader < sequences; reader++) {
        for (int i = 0; i < sequences * to.snapshots; i++) {
            const float* written =
                to.data + i % sequences * to.sequence_stride + i / sequences * to.snapshot_stride;
            const bool its_own = i % sequences == reader && written == sources[reader];
            if (!its_own && written < sources[reader] + size && sources[reader] < written + size)
                return true;
        }
    }
    return false;
}

struct Update {
    void (*delta_rule)(const DeltaRule&);
    const Tensor* out;
    const float* const* sources;
    Destination to;

    void operator()(const Shares& shares) const {
        const Tensor *q = out->src[0], *k = out->src[1], *v = out->src[2], *gate = out->src[3],
                     *beta = out->src[4];
        const int size = extent(v, 0), heads = extent(v, 1), tokens = extent(v, 2),
                  blocks = size / DELTA_ROWS;
        shares.each(extent(v, 3) * heads * blocks, [&](int piece) {
            const int row = piece % blocks * DELTA_ROWS, head = piece / blocks % heads,
                      sequence = piece / blocks / heads;
            const auto shared = [&](const Tensor* t) {
                return at(t, head % t->ne[1], 0, sequence / (v->ne[3] / t->ne[3]));
            };
            const size_t within = static_cast<size_t>(head * size + row) * size, out_stride = heads * size;
            delta_rule({shared(q), shared(k), shared(v) + row, shared(gate), shared(beta), floats_apart(q, 2),
                        floats_apart(k, 2), floats_apart(v, 2), floats_apart(gate, 2), floats_apart(beta, 2),
                        size, tokens, sources[sequence] + within,
                        to.data + sequence * to.sequence_stride + within, to.snapshot_stride, to.snapshots,
                        at(out) + sequence * tokens * out_stride + head * size + row, out_stride});
        });
    }
};

} // namespace

bool plan_delta_rule(Plan& plan, int index) {
    const Tensor* out = plan.node(index);
    const Tensor *v = out->src[2], *state = out->src[5];
    const bool one_gate = out->src[3]->ne[0] == 1;
    if (!one_gate || out->src[6] || v->ne[0] % DELTA_ROWS || out->src[1]->ne[0] != v->ne[0] ||
        !is_dense_float(state) || !std::all_of(out->src, out->src + 5, has_float_rows))
        return false;

    const int sequences = extent(v, 3), snapshots = std::min(out->op_params[0], extent(v, 2));
    const size_t size = v->ne[0] * v->ne[0] * v->ne[1];
    Destination to{at(out) + v->ne[0] * row_count(v), size, size * sequences, snapshots};
    if (const Tensor* copy = only_copy(plan, index, to); copy && storage(copy) != storage(state)) {
        to = {at(copy), floats_apart(copy, 1), floats_apart(copy, 2), snapshots};
        plan.absorb(plan.next_working(index));
    }
    const float** sources = plan.arena.array<const float*>(sequences);
    const Tensor* gather = needless_gather(plan, index);
    for (int i = 0; gather && i < sequences; i++)
        sources[i] = at(gather->src[0], at<int32_t>(gather->src[1])[i]);
    if (gather && !crosses(sources, sequences, to, size)) {
        plan.drop(gather);
    } else {
        for (int i = 0; i < sequences; i++)
            sources[i] = at(state, 0, 0, i);
    }
    plan.add(Update{plan.target.delta_rule, out, sources, to});
    return true;
}

bool plan_convolution(Plan& plan, int index) {
    const Tensor *convolved = plan.node(index), *out = plan.node(plan.next_working(index));
    const Tensor *inputs = convolved->src[0], *taps = convolved->src[1];
    if (!out || out->op != Op::unary || out->op_params[0] != ggml::UNARY_SILU || out->src[0] != convolved ||
        plan.uses(convolved) != 1 || !has_float_rows(out) || !has_float_rows(inputs) ||
        !is_dense_float(taps) || taps->ne[0] != CONV_TAPS || out->ne[0] % CONV_CHANNELS ||
        overlap(out, inputs) || overlap(out, taps))
        return false;
    plan.absorb(plan.next_working(index));
    plan.add([=, convolve = plan.target.convolve](const Shares& shares) {
        const int blocks = extent(out, 0) / CONV_CHANNELS;
        shares.own(blocks * extent(out, 2), [&](int piece) {
            const int channel = piece % blocks * CONV_CHANNELS, sequence = piece / blocks;
            convolve({at(inputs, channel, sequence), at(taps, channel), at(out, 0, sequence) + channel,
                      floats_apart(inputs, 1), floats_apart(out, 1), extent(out, 1)});
        });
    });
    return true;
}

} // namespace kernels
