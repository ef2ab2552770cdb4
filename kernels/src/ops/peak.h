// Multiplying alone and reading alone: the limits that the benchmark compares with.
#pragma once

namespace kernels {
namespace {

int64_t multiply_in_registers(int rounds) {
    constexpr int rows = 2, columns = 4, words = 8;
    static const int32_t zeros[columns * words] = {};
    static const int32_t* volatile unknown = zeros; // to the compiler, which must then do the work
    Ints codes[rows], sums[rows * columns];
    UNROLL for (int i = 0; i < rows; i++) codes[i] = splat_from(unknown);
    UNROLL for (int i = 0; i < rows * columns; i++) sums[i] = splat32(0);
    for (int round = 0; round < rounds; round++) {
        const int32_t* inputs = unknown;
        UNROLL for (int word = 0; word < words; word++) {
            UNROLL for (int i = 0; i < rows * columns; i++) {
                sums[i] = dot(sums[i], codes[i % rows], splat_from(inputs + word * columns + i / rows));
            }
        }
    }
    UNROLL for (int i = 1; i < rows * columns; i++) sums[0] = either(sums[0], sums[i]);
    const int64_t zero = static_cast<int64_t>(sum(folded(to_floats(sums[0]))));
    return zero + int64_t{rounds} * words * rows * columns * 4 * LANES;
}

// Several stretches at once, each requested ahead, since one does not keep the memory busy.
int read_memory(const char* from, size_t bytes) {
    constexpr size_t streams = 4, ahead = 2048;
    __m128i seen = _mm_setzero_si128();
    for (size_t i = 0; i + 64 <= bytes / streams; i += 64) {
        UNROLL for (size_t stream = 0; stream < streams; stream++) {
            const char* line = from + stream * (bytes / streams) + i;
            prefetch(line + ahead);
            seen = _mm_or_si128(seen, load16(line));
        }
    }
    return _mm_cvtsi128_si32(seen);
}

} // namespace
} // namespace kernels
