// Questions about tensors and graphs.
#pragma once

#include <cstring>

#include "ggml_abi.h"

namespace kernels {

using ggml::Op;
using ggml::Tensor;
using ggml::Type;

inline int divided_up(int64_t a, int64_t b) { return static_cast<int>((a + b - 1) / b); }
inline int extent(const Tensor* t, int axis) { return static_cast<int>(t->ne[axis]); }
inline int64_t row_count(const Tensor* t) { return t->ne[1] * t->ne[2] * t->ne[3]; }
inline bool is_empty(const Tensor* t) { return t->ne[0] * row_count(t) == 0; }
inline size_t floats_apart(const Tensor* t, int axis) { return t->nb[axis] / sizeof(float); }
inline const Tensor* storage(const Tensor* t) { return t->view_src ? t->view_src : t; }

template <class T = float>
T* at(const Tensor* t, int64_t i1 = 0, int64_t i2 = 0, int64_t i3 = 0) {
    return reinterpret_cast<T*>(static_cast<char*>(t->data) + i1 * t->nb[1] + i2 * t->nb[2] + i3 * t->nb[3]);
}

template <class T = float>
T* row_at(const Tensor* t, int64_t row) {
    return at<T>(t, row % t->ne[1], row / t->ne[1] % t->ne[2], row / t->ne[1] / t->ne[2]);
}

inline float float_parameter(const Tensor* t, int index) {
    float value;
    std::memcpy(&value, t->op_params + index, sizeof value);
    return value;
}

inline bool has_float_rows(const Tensor* t) { return t->type == Type::f32 && t->nb[0] == sizeof(float); }

inline bool is_dense_float(const Tensor* t) {
    size_t stride = sizeof(float);
    for (int axis = 0; axis < 4; stride *= t->ne[axis++]) {
        if (t->ne[axis] != 1 && t->nb[axis] != stride)
            return false;
    }
    return t->type == Type::f32;
}

// Of tensors of 32-bit numbers.
inline bool overlap(const Tensor* a, const Tensor* b) {
    const auto end = [](const Tensor* t) {
        return at<char>(t, t->ne[1] - 1, t->ne[2] - 1, t->ne[3] - 1) + t->ne[0] * t->nb[0];
    };
    return at<char>(a) < end(b) && at<char>(b) < end(a);
}

inline bool is_view(const Tensor* t) {
    return t->op == Op::reshape || t->op == Op::view || t->op == Op::permute || t->op == Op::transpose;
}

inline bool does_work(const Tensor* t) {
    return t->op != Op::none && !is_view(t) && (t->flags & ggml::FLAG_COMPUTE) && !is_empty(t);
}

// How many nodes read it, in the whole graph of which this may be a part. The caller counts as many.
inline int uses(const ggml::Graph& graph, const Tensor* t) {
    constexpr int unknown = 1 << 20;
    const ggml::HashSet& set = graph.visited_hash_set;
    if (!set.size || !graph.use_counts || (t->flags & ggml::FLAG_OUTPUT))
        return unknown;
    size_t slot = (reinterpret_cast<uintptr_t>(t) >> 4) % set.size;
    for (size_t tried = 0; tried < set.size && (set.used[slot / 32] >> slot % 32 & 1); tried++) {
        if (set.keys[slot] == t)
            return graph.use_counts[slot];
        slot = (slot + 1) % set.size;
    }
    return unknown;
}

} // namespace kernels
