// The copies around a recurrent layer's convolution, which ggml makes a few bytes at a time.
#include "graph/plan.h"

namespace kernels {
namespace {

constexpr int LINE = 16, HISTORY = CONV_TAPS - 1;

void copy_history(const float* from, size_t from_stride, float* to, size_t to_stride, int rows) {
    for (int row = 0; row < rows; row++)
        std::memcpy(to + row * to_stride, from + row * from_stride, HISTORY * sizeof(float));
}

} // namespace

// Each channel's history, and then its new inputs, which arrive transposed.
bool plan_concat(Plan& plan, int index) {
    const Tensor *out = plan.node(index), *history = out->src[0], *inputs = out->src[1];
    if (out->op_params[0] != 0 || !has_float_rows(out) || !has_float_rows(history) ||
        history->ne[0] != HISTORY || inputs->type != Type::f32 || inputs->nb[1] != sizeof(float) ||
        out->ne[1] % LINE || out->ne[3] != 1)
        return false;
    plan.add([=](const Shares& shares) {
        const int blocks = extent(out, 1) / LINE, tokens = extent(inputs, 0);
        const size_t stride = floats_apart(out, 1), token_stride = floats_apart(inputs, 0);
        shares.own(blocks * extent(out, 2), [&](int piece) {
            const int channel = piece % blocks * LINE, sequence = piece / blocks;
            float* to = at(out, channel, sequence);
            const float* from = at(inputs, channel, sequence);
            copy_history(at(history, channel, sequence), floats_apart(history, 1), to, stride, LINE);
            for (int t = 0; t < tokens; t++) {
                for (int i = 0; i < LINE; i++)
                    to[i * stride + HISTORY + t] = from[t * token_stride + i];
            }
        });
    });
    return true;
}

// The end of that, into a row of the cache for each sequence.
bool plan_copy(Plan& plan, int index) {
    const Tensor *out = plan.node(index), *from = out->src[0];
    if (!has_float_rows(from) || !has_float_rows(out) || from->ne[0] != HISTORY || from->ne[1] % LINE ||
        from->ne[3] != 1 || out->ne[0] != HISTORY * from->ne[1] || out->ne[1] != from->ne[2])
        return false;
    plan.add([=](const Shares& shares) {
        const int blocks = extent(from, 1) / LINE;
        shares.own(blocks * extent(from, 2), [&](int piece) {
            const int channel = piece % blocks * LINE, sequence = piece / blocks;
            copy_history(at(from, channel, sequence), floats_apart(from, 1),
                         at(out, sequence) + channel * HISTORY, HISTORY, LINE);
        });
    });
    return true;
}

} // namespace kernels
