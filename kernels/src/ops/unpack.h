// One unpacker for each type of weights. It reads a block of LANES rows as the file has them, and puts each
// row in a lane, so that no product needs a sum across lanes. A weight is  d * scale * (code - OFFSET) - dmin
// * min.
//
// It fills in the block's Factors, and gives the codes to `take`, sixteen at a time, with their place in the
// block.
#pragma once

namespace kernels {
namespace {

template <int Groups>
struct Factors {
    Floats d, dmin;
    Ints mins[4]; // 16 bits each, of groups 0 and 2, 1 and 3, 4 and 6, 5 and 7
    Scale scales[Groups];
};

// Block: weights that share d. Group: weights that share a scale. Span: weights whose products are added up
// in 16 bits where there is no VNNI; ops/quantize.h keeps those sums from overflowing.
template <int Bytes, int Block, int Group, int Span, int Offset, int HighestCode>
struct Layout {
    static constexpr int BYTES = Bytes, BLOCK = Block, GROUP = Group, SPAN = SUMS_IN_16_BITS ? Span : Group;
    static constexpr int OFFSET = Offset, HIGHEST_CODE = HighestCode;
    static constexpr bool HAS_MINS = false;
    using Head = Factors<Block / Group>;
};

template <class Convert>
INLINE Transposed each_word(const Transposed& x, Convert convert) {
    return {{convert(x.words[0]), convert(x.words[1]), convert(x.words[2]), convert(x.words[3])}};
}

struct Nibbles {
    bool high;
    INLINE Ints operator()(Ints x) const { return high ? high_nibbles(x) : low_nibbles(x); }
};

// For types whose nibbles choose among sixteen levels.
struct Levels {
    Ints table;
    INLINE Levels(__m128i levels, int offset) : table(WIDE(add_epi8)(repeated(levels), splat8(offset))) {}
    INLINE Ints operator()(Ints x) const { return lookup(table, x); }
};

INLINE Levels iq4_levels() {
    return {_mm_setr_epi8(-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113), 127};
}

struct Unchanged {
    INLINE Ints operator()(Ints x) const { return x; }
};

// 16 bytes: their low nibbles go to one place, and their high ones to another.
template <class Take, class Convert>
INLINE void split_nibbles(const char* from, size_t stride, int low, int high, Take& take, Convert convert) {
    const Transposed packed = transposed(from, stride);
    take(low, each_word(each_word(packed, Nibbles{false}), convert));
    take(high, each_word(each_word(packed, Nibbles{true}), convert));
}

// Nibbles, under `mask`'s bits of `top` after those have been moved to the left by `shift`.
INLINE Transposed topped(const Transposed& rest, bool high, const Transposed& top, int shift, int mask) {
    Transposed codes = each_word(rest, Nibbles{high});
    UNROLL for (int i = 0; i < 4; i++) {
        codes.words[i] = either(codes.words[i], masked(shifted(top.words[i], shift), mask));
    }
    return codes;
}

INLINE Floats leading_half(const char* from, size_t stride) {
    return low_halves(transposed(from, stride).words[0]);
}

// The first 16 bytes of Q4_K and Q5_K: d, dmin, and eight scales and minimums of six bits.
INLINE void unpack_scales_and_mins(const char* from, size_t stride, Factors<8>& head) {
    const Transposed packed = transposed(from, stride);
    const Ints* words = packed.words;
    head.d = low_halves(words[0]);
    head.dmin = low_halves(shifted(words[0], -16));
    const Ints scales[2] = {masked(words[1], 63),
                            either(low_nibbles(words[3]), masked(shifted(words[1], -2), 48))};
    const Ints mins[2] = {masked(words[2], 63),
                          either(high_nibbles(words[3]), masked(shifted(words[2], -2), 48))};
    UNROLL for (int i = 0; i < 8; i++) head.scales[i] = unsigned_scale(scales[i / 4], i % 4);
    UNROLL for (int i = 0; i < 2; i++) {
        head.mins[2 * i] = WIDE_BITS(and)(mins[i], splat32(0x00ff00ff));
        head.mins[2 * i + 1] = WIDE(srli_epi16)(mins[i], 8);
    }
}

struct Q4_K : Layout<144, 256, 32, 32, 0, 15> {
    static constexpr bool HAS_MINS = true;
    template <class Take>
    static INLINE void unpack(const char* from, size_t stride, Head& head, Take& take) {
        unpack_scales_and_mins(from, stride, head);
        for (int pair = 0; pair < 4; pair++) {
            UNROLL for (int half = 0; half < 2; half++) {
                const int place = 4 * pair + half;
                split_nibbles(from + 16 + 32 * pair + 16 * half, stride, place, place + 2, take, Unchanged{});
            }
        }
    }
};

struct Q5_K : Layout<176, 256, 32, 16, 0, 31> {
    static constexpr bool HAS_MINS = true;
    template <class Take>
    static INLINE void unpack(const char* from, size_t stride, Head& head, Take& take) {
        unpack_scales_and_mins(from, stride, head);
        const Transposed tops[2] = {transposed(from + 16, stride), transposed(from + 32, stride)};
        UNROLL for (int pair = 0; pair < 4; pair++) {
            UNROLL for (int half = 0; half < 2; half++) {
                const Transposed rest = transposed(from + 48 + 32 * pair + 16 * half, stride);
                take(4 * pair + half, topped(rest, false, tops[half], 4 - 2 * pair, 16));
                take(4 * pair + half + 2, topped(rest, true, tops[half], 3 - 2 * pair, 16));
            }
        }
    }
};

struct Q6_K : Layout<210, 256, 16, 16, 32, 63> {
    template <class Take>
    static INLINE void unpack(const char* from, size_t stride, Head& head, Take& take) {
        const Transposed scales = transposed(from + 192, stride);
        UNROLL for (int i = 0; i < 16; i++) head.scales[i] = signed_scale(scales.words[i / 4], i % 4);
        head.d = low_halves(shifted(transposed(from + 194, stride).words[3], -16));
        UNROLL for (int part = 0; part < 4; part++) {
            const Transposed top = transposed(from + 128 + 16 * part, stride);
            UNROLL for (int pair = 0; pair < 2; pair++) {
                const Transposed rest = transposed(from + part / 2 * 64 + part % 2 * 16 + 32 * pair, stride);
                const int place = part / 2 * 8 + part % 2 + 2 * pair;
                take(place, topped(rest, false, top, 4 - 2 * pair, 48));
                take(place + 4, topped(rest, true, top, -2 * pair, 48));
            }
        }
    }
};

struct IQ4_XS : Layout<136, 256, 32, 16, 127, 240> {
    template <class Take>
    static INLINE void unpack(const char* from, size_t stride, Head& head, Take& take) {
        const Transposed packed = transposed(from, stride);
        head.d = low_halves(packed.words[0]);
        // A nibble of top bits for each two groups, moved to the byte that has those groups' low bits.
        const Ints places = repeated(_mm_setr_epi32(0x03030202, 0x07070606, 0x0b0b0a0a, 0x0f0f0e0e));
        const Ints doubled = lookup(packed.words[0], places);
        const Ints top = either(WIDE_BITS(and)(doubled, splat32(0x000f000f)),
                                WIDE_BITS(and)(shifted(doubled, -4), splat32(0x0f000f00)));
        const Ints even = either(low_nibbles(packed.words[1]), masked(shifted(top, 4), 48));
        const Ints odd = either(high_nibbles(packed.words[1]), masked(shifted(top, 2), 48));
        UNROLL for (int i = 0; i < 8; i++) {
            head.scales[i] = signed_scale(WIDE(sub_epi8)(i % 2 ? odd : even, splat8(32)), i / 2);
        }
        for (int i = 0; i < 8; i++)
            split_nibbles(from + 8 + 16 * i, stride, 2 * i, 2 * i + 1, take, iq4_levels());
    }
};

struct Q8_0 : Layout<34, 32, 32, 8, 128, 255> {
    struct Raised {
        INLINE Ints operator()(Ints x) const { return WIDE_BITS(xor)(x, splat8(OFFSET)); }
    };
    template <class Take>
    static INLINE void unpack(const char* from, size_t stride, Head& head, Take& take) {
        head.d = leading_half(from, stride);
        UNROLL for (int i = 0; i < 2; i++)
            take(i, each_word(transposed(from + 2 + 16 * i, stride), Raised{}));
    }
};

struct Q4_0 : Layout<18, 32, 32, 32, 8, 15> {
    template <class Take>
    static INLINE void unpack(const char* from, size_t stride, Head& head, Take& take) {
        head.d = leading_half(from, stride);
        split_nibbles(from + 2, stride, 0, 1, take, Unchanged{});
    }
};

struct IQ4_NL : Layout<18, 32, 32, 16, 127, 240> {
    template <class Take>
    static INLINE void unpack(const char* from, size_t stride, Head& head, Take& take) {
        head.d = leading_half(from, stride);
        split_nibbles(from + 2, stride, 0, 1, take, iq4_levels());
    }
};

struct MXFP4 : Layout<17, 32, 32, 32, 12, 24> {
    template <class Take>
    static INLINE void unpack(const char* from, size_t stride, Head& head, Take& take) {
        // The levels are doubled to be whole, so d is half of 2^(exponent - 127). Denormals become 0.
        const Ints exponent = WIDE_BITS(and)(transposed(from, stride).words[0], splat32(255));
        head.d = as_floats(shifted(WIDE(subs_epu8)(exponent, splat32(1)), 23));
        const Levels levels{_mm_setr_epi8(0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12), OFFSET};
        split_nibbles(from + 1, stride, 0, 1, take, levels);
    }
};

} // namespace
} // namespace kernels
