// Sums up, sorts out and moves the rows of a batch. gpuproj/backends/base.py says what each does.
#include "common.cuh"

constexpr int MOST_QUESTIONS = 4;
enum Reduction : index_t { LEAST, MOST, TOTAL };

struct Question {
    const double* vector;
    index_t count, stride;
    Reduction reduction;
};

struct Questions {
    Question questions[MOST_QUESTIONS];
};

// Each question has `tiles` blocks, and each of those answers it for its share. A second launch can combine them.
KERNEL summarise(Questions asked, double* shares, index_t tiles) {
    Question own = asked.questions[0];
#pragma unroll
    for (int q = 1; q < MOST_QUESTIONS; ++q)
        if (q == blockIdx.x / tiles) own = asked.questions[q];
    double sign = own.reduction == LEAST ? -1 : 1, greatest = -infinity(), total = 0;
    for (index_t i = blockIdx.x % tiles * blockDim.x + threadIdx.x; i < own.count; i += tiles * blockDim.x) {
        greatest = greater_of(greatest, sign * own.vector[i * own.stride]);
        total += own.vector[i * own.stride];
    }
    double share = own.reduction == TOTAL ? team_sum(total) : sign * team_greatest(greatest);
    if (threadIdx.x == 0) shares[blockIdx.x] = share;
}

// A block for each row of masks. It lists the true places and then the false ones, and counts the first.
KERNEL split(const bool* masks, index_t* order, double* counts, index_t n) {
    __shared__ int found[MAX_THREADS];
    masks += blockIdx.x * n, order += blockIdx.x * n;
    index_t run = (n + blockDim.x - 1) / blockDim.x, first = min(threadIdx.x * run, n), end = min(first + run, n);
    int own = 0;
    for (index_t j = first; j < end; ++j) own += masks[j];
    found[threadIdx.x] = own;
    __syncthreads();
    index_t before = 0, count = 0;
    for (int thread = 0; thread < blockDim.x; ++thread) {
        before += thread < threadIdx.x ? found[thread] : 0;
        count += found[thread];
    }
    for (index_t j = first; j < end; ++j) {
        order[masks[j] ? before : count + j - before] = j;
        before += masks[j];
    }
    if (threadIdx.x == 0) counts[blockIdx.x] = count;
}

constexpr int MOST_COPIES = 8;

struct Copy {
    const char* source;
    char* target;
    index_t row_bytes;  // zero if there is no array
};

struct Copies {
    Copy copies[MOST_COPIES];
};

template <typename Word>
__device__ inline void copy_row(Copy copy, index_t from, index_t to, index_t first, index_t stride) {
    const Word* source = (const Word*)(copy.source + from * copy.row_bytes);
    Word* target = (Word*)(copy.target + to * copy.row_bytes);
    ROLLED for (index_t j = first; j < copy.row_bytes / (index_t)sizeof(Word); j += stride) target[j] = source[j];
}

// Row from[i] goes to row to[i], unless skipped[i]. A null index is i itself. Each row has `tiles` blocks.
KERNEL copy_rows(Copies arrays, const index_t* from, const index_t* to, const bool* skipped, index_t tiles) {
    index_t i = blockIdx.x / (unsigned)tiles, first = blockIdx.x % (unsigned)tiles * blockDim.x + threadIdx.x;
    if (skipped && skipped[i]) return;
    index_t source = from ? from[i] : i, target = to ? to[i] : i;
#pragma unroll
    for (int a = 0; a < MOST_COPIES; ++a) {
        Copy copy = arrays.copies[a];
        bool is_aligned = ((index_t)copy.source | (index_t)copy.target | copy.row_bytes) % sizeof(index_t) == 0;
        if (is_aligned) copy_row<index_t>(copy, source, target, first, tiles * blockDim.x);
        else copy_row<char>(copy, source, target, first, tiles * blockDim.x);
    }
}
