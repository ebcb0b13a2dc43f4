// The passes that the CPU's solvers are made of: sums of rows, and products of rows with rows.
#pragma once
#include "team.h"

namespace {

template <int COUNT>
struct Block {
    static constexpr int SIZE = COUNT;
};

// Covers a range with calls of work(start, Block<size>), in sizes that fall from MOST by halves. A size that is known
// at compile time lets a block's sums stay in registers.
template <int MOST, typename Work>
ALWAYS_INLINE void in_blocks(int start, int end, Work work) {
    for (; start + MOST <= end; start += MOST) work(start, Block<MOST>{});
    if constexpr (MOST > 1) in_blocks<MOST / 2>(start, end, work);
}

// Rows of equal length, at equal distances.
struct Rows {
    const double* data;
    index_t count, pitch;

    // At an edge, the last row is taken again.
    const double* operator[](index_t i) const { return data + fewer(i, count - 1) * pitch; }
};

constexpr int DOT_STREAMS = 4;  // so that a long sum does not wait for itself

ALWAYS_INLINE double dot(const double* a, const double* b, index_t count) {
    Pack sums[DOT_STREAMS] = {};
    index_t first = 0;
    for (constexpr index_t STRIDE = (index_t)DOT_STREAMS * PACK; first + STRIDE <= count; first += STRIDE) {
        UNROLLED for (index_t s = 0; s < DOT_STREAMS; ++s) sums[s] +=
            load(a + first + s * PACK) * load(b + first + s * PACK);
    }
    for_each_pack(first, count, [&](index_t, auto read) { sums[0] += read(a) * read(b); });
    return sum_of_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// The sum of the sizes of the terms in that product.
inline double dot_of_sizes(const double* a, const double* b, index_t count) {
    Pack sizes{};
    for_each_pack(0, count, [&](index_t, auto read) { sizes += fabs(read(a) * read(b)); });
    return sum_of_lanes(sizes);
}

ALWAYS_INLINE void add_multiple(double* vector, double weight, const double* other, index_t count) {
    index_t i = 0;
    for (; i + PACK <= count; i += PACK) store(vector + i, load(vector + i) + weight * load(other + i));
    if (int left = (int)(count - i)) store(vector + i, load(vector + i, left) + weight * load(other + i, left), left);
}

// Adds up multiples of rows in a padded vector. It takes several at a time, and keeps their sum in registers.
class RowSum {
   public:
    // The sum starts from `start`, which may be `out`, or from zero if that is null.
    RowSum(double* out, const double* start, index_t length) : out(out), start(start), length(length) {}

    void add(double weight, const double* row) {
        weights[count] = weight;
        rows[count] = row;
        count += weight != 0;  // if the generators seldom overlap, most are zero
        if (count == AT_ONCE) finish();
    }

    __attribute__((noinline)) void finish() {
        int packs = (int)(padded(length) / PACK);
        in_blocks<SUMS_AT_ONCE>(0, packs, [&](int first, auto block) { add_block<decltype(block)::SIZE>(first); });
        start = out;
        count = 0;
    }

   private:
    static constexpr int AT_ONCE = 16;  // a processor can fetch ahead along about so many rows

    template <int PACKS>
    ALWAYS_INLINE void add_block(index_t first_pack) const {
        index_t first = first_pack * PACK;
        int in_last = (int)fewer<index_t>(length - (first_pack + PACKS - 1) * PACK, PACK);
        auto read = [&](const double* row, index_t p) {
            return p < PACKS - 1 ? load(row + first + p * PACK) : load(row + first + p * PACK, in_last);
        };
        Pack sums[PACKS];
        UNROLLED for (int p = 0; p < PACKS; ++p) sums[p] = start ? read(start, p) : Pack{};
        for (int k = 0; k < count; ++k) {
            UNROLLED for (int p = 0; p < PACKS; ++p) sums[p] += weights[k] * read(rows[k], p);
        }
        UNROLLED for (index_t p = 0; p < PACKS; ++p) pack_at(out, first + p * PACK) = sums[p];
    }

    double* out;
    const double* start;
    index_t length;
    int count = 0;
    double weights[AT_ONCE];
    const double* rows[AT_ONCE];
};

// Sets a padded vector to the products of some rows with one vector.
__attribute__((noinline)) inline void row_products(Rows rows, const double* vector, index_t length, double* out) {
    for (index_t top = 0; top < rows.count; top += SUMS_AT_ONCE) {
        const double* own[SUMS_AT_ONCE];
        Pack sums[SUMS_AT_ONCE] = {};
        UNROLLED for (int r = 0; r < SUMS_AT_ONCE; ++r) own[r] = rows[top + r];
        for_each_pack(0, length, [&](index_t, auto read) {
            Pack shared = read(vector);
            UNROLLED for (int r = 0; r < SUMS_AT_ONCE; ++r) sums[r] += read(own[r]) * shared;
        });
        UNROLLED for (int r = 0; r < SUMS_AT_ONCE; r += PACK) {
            Mask is_row = lane_numbers() < rows.count - top - r;
            if (top + r < rows.count) pack_at(out, top + r) = is_row ? sums_of_lanes(sums + r) : Pack{};
        }
    }
}

constexpr int TILE_WIDTH = 3;  // a tile's sums then fill three quarters of the registers

// Memory that is about to be needed. Fetching some of it in each step of a product hides the wait.
struct Ahead {
    static constexpr int LINE = 64;  // bytes

    const char *next = nullptr, *end = nullptr;
    int lines_a_step = 0;

    ALWAYS_INLINE void fetch() {
        for (int line = 0; line < lines_a_step && next < end; ++line, next += LINE) __builtin_prefetch(next, 0, 2);
    }
};

// Adds to lane p of out[c] the product of rows[p] with others[c], over the entries from `first` to `end`.
// With SQUARES, the rows themselves stand in for the last of the others.
template <bool SQUARES>
__attribute__((noinline)) void add_tile(Rows rows, Rows others, index_t first, index_t end, Pack* out, Ahead& fetched) {
    Pack sums[TILE_WIDTH][PACK] = {};
    const double *own[PACK], *shared[TILE_WIDTH];
    Ahead ahead = fetched;
    UNROLLED for (int p = 0; p < PACK; ++p) own[p] = rows[p];
    UNROLLED for (int c = 0; c < TILE_WIDTH; ++c) shared[c] = others[c];
    for_each_pack(first, end, [&](index_t, auto read) __attribute__((always_inline)) {
        ahead.fetch();
        Pack a = read(shared[0]), b = read(shared[1]), c = SQUARES ? Pack{} : read(shared[2]);
        UNROLLED for (int p = 0; p < PACK; ++p) {
            Pack entries = read(own[p]);
#ifdef __AVX2__
            asm("" : "+v"(entries));  // or else it is loaded three times
#endif
            sums[0][p] += entries * a;
            sums[1][p] += entries * b;
            sums[2][p] += entries * (SQUARES ? entries : c);
        }
    });
    UNROLLED for (int c = 0; c < TILE_WIDTH; ++c) out[c] += sums_of_lanes(sums[c]);
    fetched = ahead;
}

inline Rows rows_from(Rows rows, index_t first) { return {rows[first], greater(rows.count - first, 1LL), rows.pitch}; }

constexpr index_t PANEL = 256;  // entries of PACK rows, which stay in the nearest cache while the others pass

// Sets lane p of out[j] to the product of rows[p] with others[j], and returns the rows' squared lengths.
inline Pack lane_products(Rows rows, Rows others, index_t length, Pack* out, Ahead ahead) {
    constexpr int FIRST_WIDTH = TILE_WIDTH - 1;
    Pack squares{};
    for (index_t j = 0; j < others.count; ++j) out[j] = Pack{};
    for (index_t first = 0; first < length; first += PANEL) {
        index_t end = fewer(first + PANEL, length);
        for (index_t left = 0, width = FIRST_WIDTH; left < others.count; left += width, width = TILE_WIDTH) {
            Pack tile[TILE_WIDTH] = {};
            if (left) add_tile<false>(rows, rows_from(others, left), first, end, tile, ahead);
            else add_tile<true>(rows, others, first, end, tile, ahead);
            for (int c = 0; c < fewer(width, others.count - left); ++c) out[left + c] += tile[c];
            if (!left) squares += tile[FIRST_WIDTH];
        }
    }
    return squares;
}

// The rows that follow the first PACK, if they lie end to end, for a pass that multiplies those by `others` rows.
inline Ahead following(Rows rows, index_t others) {
    index_t tiles = others / TILE_WIDTH + 1, count = fewer<index_t>(rows.count - PACK, PACK);
    if (count <= 0) return {};
    auto* next = (const char*)rows[PACK];
    index_t lines = (index_t)sizeof(Pack) * PACK / Ahead::LINE;
    return {next, next + sizeof(double) * count * rows.pitch, (int)(lines / tiles + 1)};
}

// Adds the rows' products with each other to the upper triangle of a square matrix, and to a little of the lower.
inline void add_upper_gram(Rows rows, index_t length, double* gram, Ahead ahead = {}) {
    index_t n = rows.count;
    for (index_t top = 0; top < n; top += PACK) {
        int count = (int)fewer<index_t>(n - top, PACK);
        for (index_t left = 0; left < top + count; left += TILE_WIDTH) {
            Pack tile[TILE_WIDTH] = {};
            add_tile<false>(rows_from(rows, top), rows_from(rows, left), 0, length, tile, ahead);
            for (int c = 0; c < fewer<index_t>(TILE_WIDTH, n - left); ++c) {
                double* target = gram + (left + c) * n + top;
                store(target, load(target, count) + tile[c], count);
            }
        }
    }
}

// Calls visit(i, squares) with the sums of squares across some padded rows, for each pack of their entries.
template <typename Visit>
void for_squares_across(Rows rows, index_t length, Visit visit) {
    in_blocks<SUMS_AT_ONCE / 2>(0, (int)(padded(length) / PACK), [&](index_t first, auto block) {
        constexpr int PACKS = decltype(block)::SIZE;
        Pack squares[PACKS] = {};
        for (index_t j = 0; j < rows.count; ++j) {
            UNROLLED for (int p = 0; p < PACKS; ++p) {
                Pack entries = load(rows.data + j * rows.pitch + (first + p) * PACK);
                squares[p] += entries * entries;
            }
        }
        UNROLLED for (int p = 0; p < PACKS; ++p) visit((first + p) * PACK, squares[p]);
    });
}

inline void mirror_upper(double* matrix, index_t n, index_t pitch) {
    for (index_t i = 0; i < n; ++i) {
        for (index_t j = 0; j < i; ++j) matrix[i * pitch + j] = matrix[j * pitch + i];
    }
}

// Turns a square of packs about its diagonal.
ALWAYS_INLINE void transpose(Pack* packs) {
    UNROLLED for (int width = PACK; width > 1; width /= 2) {
        Pack next[PACK];
        UNROLLED for (index_t p = 0; p < PACK / 2; ++p) {
            next[p] = evens(packs[2 * p], packs[2 * p + 1]);
            next[p + PACK / 2] = odds(packs[2 * p], packs[2 * p + 1]);
        }
        UNROLLED for (int p = 0; p < PACK; ++p) packs[p] = next[p];
    }
}

// Copies the columns of a matrix of n columns into padded rows. The padding becomes zero.
__attribute__((noinline)) inline void copy_columns(Rows matrix, index_t n, double* columns, index_t pitch) {
    for (index_t top = 0; top < matrix.count; top += PACK) {
        Mask is_row = lane_numbers() < matrix.count - top;
        for_each_pack(0, n, [&](index_t left, auto read) __attribute__((always_inline)) {
            Pack square[PACK];
            UNROLLED for (int r = 0; r < PACK; ++r) square[r] = read(matrix[top + r]);
            transpose(square);
            UNROLLED for (int c = 0; c < PACK; ++c) {
                if (left + c < n) pack_at(columns + (left + c) * pitch, top) = is_row ? square[c] : Pack{};
            }
        });
    }
}

// Room for a row of this length. Rows that are a large power of two apart would crowd one set of the cache.
// It never falls as the length grows, because stores are sized for the longest row that they may have to hold.
constexpr index_t pitch_for(index_t length) {
    constexpr index_t CROWDING = 128, LEAST_OFFSET = 8;
    index_t offset = padded(length) % CROWDING;
    return padded(length) + (offset < LEAST_OFFSET ? LEAST_OFFSET - offset : 0);
}

}  // namespace
