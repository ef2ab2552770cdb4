// The two halves of a gated delta layer: its short convolution, and the update of its state.
#pragma once

namespace kernels {
namespace {

// The products of four rows of the state with one token's key and query.
struct Readings {
    __m128 key, query;
};

INLINE Readings read_state(const float* rows, int size, const float* k, const float* q) {
    Floats by_key[4], by_query[4];
    UNROLL for (int r = 0; r < 4; r++) by_key[r] = by_query[r] = splat(0);
    for (int i = 0; i < size; i += LANES) {
        const Floats key = load(k + i), query = load(q + i);
        UNROLL for (int r = 0; r < 4; r++) {
            const Floats state = load(rows + r * size + i);
            by_key[r] = mul_add(state, key, by_key[r]);
            by_query[r] = mul_add(state, query, by_query[r]);
        }
    }
    return {sums(folded(by_key[0]), folded(by_key[1]), folded(by_key[2]), folded(by_key[3])),
            sums(folded(by_query[0]), folded(by_query[1]), folded(by_query[2]), folded(by_query[3]))};
}

void delta_rule(const DeltaRule& job) {
    const int size = job.size;
    const __m128 scale = _mm_set1_ps(1 / sqrtf(static_cast<float>(size)));
    const float* state = job.state;
    for (int t = 0; t < job.tokens; t++) {
        const float *k = job.k + t * job.k_stride, *q = job.q + t * job.q_stride;
        const float decay = expf(job.gate[t * job.gate_stride]);
        const __m128 decays = _mm_set1_ps(decay), beta = _mm_set1_ps(job.beta[t * job.beta_stride]);
        Floats products = splat(0);
        for (int i = 0; i < size; i += LANES)
            products = mul_add(load(k + i), load(q + i), products);
        const __m128 overlap = _mm_set1_ps(sum(folded(products)));

        // The output follows from the old state, so one pass reads the state and one writes it.
        float deltas[DELTA_ROWS];
        for (int row = 0; row < DELTA_ROWS; row += 4) {
            const Readings old = read_state(state + row * size, size, k, q);
            const __m128 value = _mm_loadu_ps(job.v + t * job.v_stride + row);
            const __m128 delta = _mm_mul_ps(_mm_fnmadd_ps(decays, old.key, value), beta);
            const __m128 out = _mm_fmadd_ps(delta, overlap, _mm_mul_ps(decays, old.query));
            _mm_storeu_ps(job.out + t * job.out_stride + row, _mm_mul_ps(out, scale));
            _mm_storeu_ps(deltas + row, delta);
        }
        float* updated = job.new_state + least(job.tokens - 1 - t, job.snapshots - 1) * job.snapshot_stride;
        for (int row = 0; row < DELTA_ROWS; row += 4) {
            Floats delta[4];
            UNROLL for (int r = 0; r < 4; r++) delta[r] = splat(deltas[row + r]);
            for (int i = 0; i < size; i += LANES) {
                const Floats key = load(k + i);
                UNROLL for (int r = 0; r < 4; r++) {
                    const int at = (row + r) * size + i;
                    if (t == 0 && i % 16 == 0)
                        prefetch(state + DELTA_ROWS * size + row * size + 4 * i + 16 * r);
                    store(updated + at, mul_add(delta[r], key, mul(load(state + at), splat(decay))));
                }
            }
        }
        state = updated;
    }
}

INLINE Transposed four_of_each(const float* rows, size_t stride) {
    return transposed(reinterpret_cast<const char*>(rows), stride * sizeof(float));
}

void convolve(const Convolution& job) {
    Transposed taps[CONV_CHANNELS / LANES];
    for (int part = 0; part < CONV_CHANNELS / LANES; part++)
        taps[part] = four_of_each(job.taps + part * LANES * CONV_TAPS, CONV_TAPS);
    for (int t = 0; t < job.tokens; t++) {
        UNROLL for (int part = 0; part < CONV_CHANNELS / LANES; part++) {
            const Transposed window =
                four_of_each(job.inputs + part * LANES * job.input_stride + t, job.input_stride);
            Floats total = splat(0);
            UNROLL for (int i = 0; i < CONV_TAPS; i++) {
                total = mul_add(as_floats(window.words[i]), as_floats(taps[part].words[i]), total);
            }
            store(job.out + t * job.out_stride + part * LANES, silu(total));
        }
    }
}

} // namespace
} // namespace kernels
