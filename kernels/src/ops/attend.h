// Attention with a running softmax. Four queries at a time use each key and value that is read, and all the
// queries of a KV head use a tile of cells while it is in the cache.
#pragma once

namespace kernels {
namespace {

constexpr int TILE_CELLS = 32, TILE_QUERIES = 4;
constexpr uint16_t HIDDEN = 0xfc00; // minus infinity

// A cell's stored row, LANES numbers at a time.
struct HalfCells {
    static INLINE size_t bytes(int size) { return 2 * size; }
    static INLINE Floats read(const char* row, int i) { return load_halves(row + 2 * i); }
};

struct Q8Cells {
    static INLINE size_t bytes(int size) { return size / 32 * 34; }
    static INLINE Floats read(const char* row, int i) {
        const char* block = row + i / 32 * 34;
        return mul(load_bytes(block + 2 + i % 32), splat(half_at(block)));
    }
};

// The cells of a tile that any of four queries can see. The others may hold anything.
struct Visible {
    int count;
    int cells[TILE_CELLS];
    const char *keys[TILE_CELLS + 1], *values[TILE_CELLS];
};

INLINE void find_visible(const Attention& job, Query* const* queries, int first, int end, Visible& visible) {
    visible.count = 0;
    for (int cell = first; cell < end; cell++) {
        bool seen = !queries[0]->mask;
        for (int q = 0; q < TILE_QUERIES && !seen; q++)
            seen = queries[q]->mask[cell] != HIDDEN;
        const int row = job.cell_rows ? job.cell_rows[cell] : cell;
        if (seen && row >= 0) {
            visible.cells[visible.count] = cell;
            visible.keys[visible.count] = job.keys + row * job.key_stride;
            visible.values[visible.count++] = job.values + row * job.value_stride;
        }
    }
    if (visible.count)
        visible.keys[visible.count] = visible.keys[0]; // they are scored in pairs
}

// Whether no query sees any of a whole tile, found without a branch for each cell.
INLINE bool all_hidden(Query* const* queries, int first) {
    __m256i other = _mm256_setzero_si256();
    const __m256i hidden = _mm256_set1_epi16(static_cast<short>(HIDDEN));
    UNROLL for (int i = 0; i < TILE_QUERIES * TILE_CELLS; i += 16) {
        const auto* mask =
            reinterpret_cast<const __m256i*>(queries[i / TILE_CELLS]->mask + first + i % TILE_CELLS);
        other = _mm256_or_si256(other, _mm256_xor_si256(_mm256_loadu_si256(mask), hidden));
    }
    return _mm256_testz_si256(other, other);
}

// Scores are stored a cell at a time, so that each of the four queries stays in its own lanes.
using Scores = float[(TILE_CELLS + LANES / TILE_QUERIES) * TILE_QUERIES];

template <class Cells>
INLINE void score(const Attention& job, Query* const* queries, const Visible& visible, bool prefetches,
                  Scores scores) {
    const float* q[TILE_QUERIES];
    UNROLL for (int r = 0; r < TILE_QUERIES; r++) q[r] = queries[r]->q;
    for (int n = 0; n < visible.count; n += 2) {
        const char* keys[2] = {visible.keys[n], visible.keys[n + 1]};
        for (int k = 0; prefetches && k < least(2, visible.count - n); k++) {
            for (size_t i = 0; i < Cells::bytes(job.value_size); i += 64)
                prefetch(visible.values[n + k] + i);
        }
        Floats dots[2][TILE_QUERIES];
        UNROLL for (int i = 0; i < 2 * TILE_QUERIES; i++) dots[i % 2][i / 2] = splat(0);
        for (int i = 0; i < job.key_size; i += LANES) {
            const Floats a = Cells::read(keys[0], i), b = Cells::read(keys[1], i);
            UNROLL for (int r = 0; r < TILE_QUERIES; r++) {
                const Floats part = load(q[r] + i);
                dots[0][r] = mul_add(a, part, dots[0][r]);
                dots[1][r] = mul_add(b, part, dots[1][r]);
            }
        }
        UNROLL for (int k = 0; k < 2; k++) {
            const __m128 four =
                sums(folded(dots[k][0]), folded(dots[k][1]), folded(dots[k][2]), folded(dots[k][3]));
            _mm_storeu_ps(scores + TILE_QUERIES * (n + k), _mm_mul_ps(four, _mm_set1_ps(job.scale)));
        }
    }
}

INLINE void cap(float softcap, int count, Scores scores) {
    for (int i = 0; i < count * TILE_QUERIES; i += LANES) {
        const Floats rising = exponential(mul(load(scores + i), splat(2 / softcap)));
        store(scores + i, sub(splat(softcap), WIDE(div_ps)(splat(2 * softcap), add(rising, splat(1)))));
    }
}

// Turns scores into weights. `kept` is what each query's earlier sum must be multiplied by.
INLINE void weigh(Query* const* queries, const Visible& visible, Scores scores, float* kept) {
    const __m128 before =
        _mm_setr_ps(queries[0]->highest, queries[1]->highest, queries[2]->highest, queries[3]->highest);
    __m128 top = before;
    for (int n = 0; n < visible.count; n++) {
        __m128 four = _mm_loadu_ps(scores + TILE_QUERIES * n);
        if (queries[0]->mask) {
            const int cell = visible.cells[n];
            uint64_t biases = 0;
            UNROLL for (int r = 0; r < TILE_QUERIES; r++) biases |= uint64_t{queries[r]->mask[cell]}
                                                                    << 16 * r;
            four = _mm_add_ps(four, _mm_cvtph_ps(_mm_cvtsi64_si128(static_cast<int64_t>(biases))));
            _mm_storeu_ps(scores + TILE_QUERIES * n, four);
        }
        top = _mm_max_ps(top, four);
    }
    for (int n = visible.count; n < visible.count + LANES / TILE_QUERIES; n++)
        _mm_storeu_ps(scores + TILE_QUERIES * n, _mm_set1_ps(-INFINITY));
    const Floats tops = as_floats(repeated(_mm_castps_si128(top)));
    Floats added = splat(0);
    for (int i = 0; i < visible.count * TILE_QUERIES; i += LANES) {
        const Floats weights = exponential(sub(load(scores + i), tops));
        store(scores + i, weights);
        added = add(added, weights);
    }
    float highest[TILE_QUERIES], halves[8], totals[TILE_QUERIES];
    store(kept, exponential(sub(as_floats(repeated(_mm_castps_si128(before))), tops)));
    _mm_storeu_ps(highest, top);
    _mm256_storeu_ps(halves, folded(added));
    for (int r = 0; r < TILE_QUERIES; r++)
        totals[r] = queries[r]->total * kept[r] + halves[r] + halves[r + 4];
    for (int r = 0; r < TILE_QUERIES; r++) { // only now, as a query may be here twice
        queries[r]->total = totals[r];
        queries[r]->highest = highest[r];
    }
}

template <class Cells>
INLINE void mix(const Attention& job, Query* const* queries, const Visible& visible, bool prefetches,
                const Scores weights, const float* kept) {
    const size_t next_tile = TILE_CELLS * job.key_stride;
    for (int i = 0; i < job.value_size; i += 2 * LANES) {
        const size_t line = Cells::bytes(i);
        const bool starts_line = prefetches && i % 32 == 0;
        Floats mixed[TILE_QUERIES][2];
        UNROLL for (int j = 0; j < 2 * TILE_QUERIES; j++) {
            mixed[j / 2][j % 2] = mul(load(queries[j / 2]->out + i + j % 2 * LANES), splat(kept[j / 2]));
        }
        for (int n = 0; n < visible.count; n++) {
            if (starts_line)
                prefetch(visible.keys[n] + next_tile + line);
            const Floats a = Cells::read(visible.values[n], i), b = Cells::read(visible.values[n], i + LANES);
            UNROLL for (int r = 0; r < TILE_QUERIES; r++) {
                const Floats weight = splat(weights[TILE_QUERIES * n + r]);
                mixed[r][0] = mul_add(a, weight, mixed[r][0]);
                mixed[r][1] = mul_add(b, weight, mixed[r][1]);
            }
        }
        UNROLL for (int j = 0; j < 2 * TILE_QUERIES; j++)
            store(queries[j / 2]->out + i + j % 2 * LANES, mixed[j / 2][j % 2]);
    }
}

template <class Cells>
void attend(const Attention& job) {
    Visible visible;
    alignas(64) Scores scores = {};
    float kept[LANES];
    for (int first = job.first_cell; first < job.end_cell; first += TILE_CELLS) {
        const int end = least(first + TILE_CELLS, job.end_cell);
        bool prefetches = true;
        for (int row = 0; row < job.count; row += TILE_QUERIES) {
            Query* queries[TILE_QUERIES];
            UNROLL for (int r = 0; r < TILE_QUERIES; r++) queries[r] =
                job.queries + least(row + r, job.count - 1);
            if (queries[0]->mask && end - first == TILE_CELLS && all_hidden(queries, first))
                continue;
            find_visible(job, queries, first, end, visible);
            if (!visible.count)
                continue;
            score<Cells>(job, queries, visible, prefetches, scores);
            if (job.softcap != 0)
                cap(job.softcap, visible.count, scores);
            weigh(queries, visible, scores, kept);
            mix<Cells>(job, queries, visible, prefetches, scores, kept);
            prefetches = false;
        }
    }
}

} // namespace
} // namespace kernels
