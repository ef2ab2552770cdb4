// Attention with a running softmax. Four queries at a time use each key and value that is read, and all the
// queries of a job use a tile of cells while it is in the cache.
#pragma once

namespace kernels {
namespace {

constexpr int TILE_CELLS = 32, TILE_QUERIES = 4;
constexpr int AT_ONCE = LANES / 4;  // keys, or vectors of a value: the wider set also has more registers
constexpr uint16_t HIDDEN = 0xfc00; // minus infinity

// A cell's stored row, LANES numbers at a time.
struct HalfCells {
    static constexpr int BYTES_OF_32 = 64;
    static INLINE Floats read(const char* row, int i) { return load_halves(row + 2 * i); }
};

struct Q8Cells {
    static constexpr int BYTES_OF_32 = 34;
    static INLINE Floats read(const char* row, int i) {
        const char* block = row + i / 32 * 34;
        return mul(load_bytes(block + 2 + i % 32), splat(half_at(block)));
    }
};

INLINE int row_of(const Attention& job, int cell) { return job.cell_rows ? job.cell_rows[cell] : cell; }

// Requests the next tile in the order of its memory, a little with each piece of work on this one.
struct Lookahead {
    struct Bytes {
        const char *at, *end;
    };
    using Rows = Bytes[2 * TILE_CELLS];
    Bytes now;
    const Bytes *next, *last;

    template <class Cells>
    static INLINE Lookahead over(const Attention& job, int first, Rows rows) {
        for (int n = 0; n < TILE_CELLS; n++) {
            const int row = row_of(job, least(first + n, job.end_cell - 1));
            const char* keys = job.keys + (row < 0 ? 0 : row) * job.key_stride;
            const char* values = job.values + (row < 0 ? 0 : row) * job.value_stride;
            rows[2 * n] = {keys, keys + job.heads * job.key_size / 32 * Cells::BYTES_OF_32};
            rows[2 * n + 1] = {values, values + job.heads * job.value_size / 32 * Cells::BYTES_OF_32};
        }
        return {rows[0], rows, rows + 2 * TILE_CELLS - 1};
    }

    template <class Cells, int Numbers>
    INLINE void advance() {
        constexpr int bytes = Numbers * Cells::BYTES_OF_32 / 32;
        UNROLL for (int i = 0; i < bytes; i += 64) prefetch(now.at + i);
        if ((now.at += bytes) >= now.end)
            now = *(next += next < last);
    }
};

// The cells of a tile that any of four queries can see. The others may hold anything.
struct Visible {
    int count;
    int cells[TILE_CELLS];
    const char *keys[TILE_CELLS + AT_ONCE], *values[TILE_CELLS];
};

template <class Cells>
INLINE void find_visible(const Attention& job, Query* const* queries, int head, int first, int end,
                         Visible& visible) {
    const char* keys = job.keys + head * job.key_size / 32 * Cells::BYTES_OF_32;
    const char* values = job.values + head * job.value_size / 32 * Cells::BYTES_OF_32;
    int count = 0;
    for (int cell = first; cell < end; cell++) {
        bool seen = !queries[0]->mask;
        for (int q = 0; q < TILE_QUERIES && !seen; q++)
            seen = queries[q]->mask[cell] != HIDDEN;
        if (const int row = row_of(job, cell); seen && row >= 0) {
            visible.cells[count] = cell;
            visible.keys[count] = keys + row * job.key_stride;
            visible.values[count++] = values + row * job.value_stride;
        }
    }
    for (int k = 0; count && k < AT_ONCE; k++)
        visible.keys[count + k] = visible.keys[0];
    visible.count = count;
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

template <class Cells, bool LooksAhead>
INLINE void score(const Attention& job, Query* const* queries, const Visible& visible, Lookahead& ahead,
                  Scores scores) {
    const float* q[TILE_QUERIES];
    UNROLL for (int r = 0; r < TILE_QUERIES; r++) q[r] = queries[r]->q;
    for (int n = 0; n < visible.count; n += AT_ONCE) {
        Floats dots[AT_ONCE][TILE_QUERIES];
        UNROLL for (int i = 0; i < AT_ONCE * TILE_QUERIES; i++) dots[i % AT_ONCE][i / AT_ONCE] = splat(0);
        for (int i = 0; i < job.key_size; i += LANES) {
            if constexpr (LooksAhead)
                ahead.advance<Cells, AT_ONCE * LANES>();
            Floats keys[AT_ONCE];
            UNROLL for (int k = 0; k < AT_ONCE; k++) keys[k] = Cells::read(visible.keys[n + k], i);
            UNROLL for (int r = 0; r < TILE_QUERIES; r++) {
                const Floats part = in_register(load(q[r] + i));
                UNROLL for (int k = 0; k < AT_ONCE; k++) dots[k][r] = mul_add(keys[k], part, dots[k][r]);
            }
        }
        UNROLL for (int k = 0; k < AT_ONCE; k++) {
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

// Some vectors of the values, from number `first` on.
template <class Cells, bool LooksAhead, int Vectors>
INLINE void mix(Query* const* queries, const Visible& visible, Lookahead& ahead, int first,
                const Scores weights, const float* kept) {
    Floats mixed[TILE_QUERIES][Vectors];
    UNROLL for (int j = 0; j < Vectors * TILE_QUERIES; j++) {
        const int r = j / Vectors, v = j % Vectors;
        mixed[r][v] = mul(load(queries[r]->out + first + v * LANES), splat(kept[r]));
    }
    for (int n = 0; n < visible.count; n++) {
        if constexpr (LooksAhead)
            ahead.advance<Cells, Vectors * LANES>();
        Floats values[Vectors];
        UNROLL for (int v = 0; v < Vectors; v++) values[v] =
            Cells::read(visible.values[n], first + v * LANES);
        UNROLL for (int r = 0; r < TILE_QUERIES; r++) {
            const Floats weight = splat(weights[TILE_QUERIES * n + r]);
            UNROLL for (int v = 0; v < Vectors; v++) mixed[r][v] = mul_add(values[v], weight, mixed[r][v]);
        }
    }
    UNROLL for (int j = 0; j < Vectors * TILE_QUERIES; j++) {
        store(queries[j / Vectors]->out + first + j % Vectors * LANES, mixed[j / Vectors][j % Vectors]);
    }
}

template <class Cells, bool LooksAhead>
NOINLINE void attend_tile(const Attention& job, Query* const* queries, const Visible& visible,
                          Lookahead& lookahead, Scores scores) {
    Lookahead ahead = lookahead;
    float kept[LANES];
    score<Cells, LooksAhead>(job, queries, visible, ahead, scores);
    if (job.softcap != 0)
        cap(job.softcap, visible.count, scores);
    weigh(queries, visible, scores, kept);
    int done = 0;
    for (; done + AT_ONCE * LANES <= job.value_size; done += AT_ONCE * LANES)
        mix<Cells, LooksAhead, AT_ONCE>(queries, visible, ahead, done, scores, kept);
    if (done < job.value_size)
        mix<Cells, LooksAhead, 32 / LANES>(queries, visible, ahead, done, scores, kept);
    lookahead = ahead;
}

template <class Cells>
void attend(const Attention& job) {
    Visible visible;
    Lookahead::Rows next_rows;
    alignas(64) Scores scores = {};
    for (int first = job.first_cell; first < job.end_cell; first += TILE_CELLS) {
        const int end = least(first + TILE_CELLS, job.end_cell);
        Lookahead ahead{};
        for (int head = 0; head < job.heads; head++) {
            bool is_first_use = true;
            for (int row = 0; row < job.count; row += TILE_QUERIES) {
                Query* queries[TILE_QUERIES];
                UNROLL for (int r = 0; r < TILE_QUERIES; r++) {
                    queries[r] = job.queries + head * job.count + least(row + r, job.count - 1);
                }
                if (queries[0]->mask && end - first == TILE_CELLS && all_hidden(queries, first))
                    continue;
                find_visible<Cells>(job, queries, head, first, end, visible);
                if (!visible.count)
                    continue;
                if (!ahead.next)
                    ahead = Lookahead::over<Cells>(job, end, next_rows);
                (is_first_use ? attend_tile<Cells, true> : attend_tile<Cells, false>)(job, queries, visible,
                                                                                      ahead, scores);
                is_first_use = false;
            }
        }
    }
}

} // namespace
} // namespace kernels
