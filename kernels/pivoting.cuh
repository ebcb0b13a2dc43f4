// Pivots for one point on the Gram matrix. gpuproj/backends/cpu/pivoting.py is its twin and explains the method.
#ifndef GPUPROJ_PIVOTING_CUH
#define GPUPROJ_PIVOTING_CUH
#include "face.cuh"

constexpr int SOLO_GENERATORS = 8, SOLO_DIMENSION = 32;  // the most that one thread takes on
constexpr double CUSHION = 1e-5;

struct Entry {
    double room, pull, gain;
};

template <bool TERMS>
struct Pivoting : Face<TERMS> {
    using Base = Face<TERMS>;
    using Base::has_total, Base::lower, Base::members, Base::n, Base::size, Base::solution, Base::summand, Base::upper,
        Base::x;
    // Of length n, beside the rows of the factor.
    static constexpr int VECTORS = TERMS ? 9 + Base::LIMIT_VECTORS : 7;

    double *factor, *pull, *room, *target, *scratch, *sum_pull, *sum_target;
    int rank;

    // Takes (rank + VECTORS) n doubles, and returns what follows them.
    __device__ double* lay_out(double* store, int generators, index_t most_members) {
        n = generators, rank = most_members < n ? most_members : n;
        x = store, solution = x + n, pull = solution + n, room = pull + n, target = room + n, scratch = target + n;
        members = (index_t*)(scratch + n), sum_pull = scratch + 2 * n, sum_target = sum_pull + n;
        this->limits = sum_target + n, factor = store + (index_t)VECTORS * n;
        return row(rank);
    }

    __device__ double* row(int k) { return factor + (index_t)k * n; }

    // `source` is row j of G.
    __device__ void enter(int j, const double* source) {
        double pivot = sqrt(room[j]), gain = pull[j] / pivot;
        double held = TERMS ? x[j] : 0.0, sum_gain = TERMS ? sum_pull[j] / pivot : 0.0;
        team_sync();
        FOR_THREADS(i, n) {
            double entry = source[i];
            if (TERMS) entry += summand(j) * summand(i);
            for (int k = 0; k < size; ++k) entry -= row(k)[j] * row(k)[i];
            entry /= pivot;
            row(size)[i] = entry;
            pull[i] -= gain * entry;
            room[i] -= entry * entry;
            if (TERMS) sum_pull[i] -= sum_gain * entry;
        }
        team_sync();
        FOR_THREADS(k, size + 1) {
            index_t member = k < size ? members[k] : j;
            pull[member] = room[member] = 0;
            row(size)[member] = k < size ? 0 : pivot;
            if (k == size) {
                members[k] = j;
                target[k] = gain;
                if (TERMS) sum_target[k] = sum_gain;
            }
            if (TERMS) {
                sum_pull[member] = 0;
                target[k] += held * row(k)[j];
            }
        }
        ++size;
        team_sync();
    }

    __device__ static void rotate(double& top, double& bottom, double c, double s) {
        double a = top, b = bottom;
        top = c * a + s * b;
        bottom = c * b - s * a;
    }

    __device__ void leave(int position) {
        if (TERMS) FOR_THREADS(k, position + 1) target[k] -= x[members[position]] * row(k)[members[position]];
        this->remove(position);
        for (int k = position; k < size; ++k) {
            index_t j = members[k];
            double *top = row(k), *bottom = row(k + 1);
            double radius = sqrt(top[j] * top[j] + bottom[j] * bottom[j]), c = top[j] / radius, s = bottom[j] / radius;
            team_sync();
            FOR_THREADS(i, n + 1) {  // the extra thread turns the targets
                rotate(i < n ? top[i] : target[k], i < n ? bottom[i] : target[k + 1], c, s);
                if (i == j) bottom[i] = 0;
                if (TERMS && i == n) rotate(sum_target[k], sum_target[k + 1], c, s);
            }
            team_sync();
        }
        FOR_THREADS(i, n) {
            pull[i] += target[size] * row(size)[i];
            room[i] += row(size)[i] * row(size)[i];
            if (TERMS) sum_pull[i] += sum_target[size] * row(size)[i];
        }
        team_sync();
    }

    __device__ double balance() {
        if (!(size && has_total())) return 0;
        double noise, gap = this->sum_gap(noise), on_face = 0, weight = 0;
        FOR_THREADS(k, size) {
            on_face += summand(members[k]) * x[members[k]] - sum_target[k] * target[k];
            weight += sum_target[k] * sum_target[k];
        }
        double change = (gap + team_sum(on_face)) / team_sum(weight);
        FOR_THREADS(k, size) target[k] += change * sum_target[k];
        FOR_THREADS(i, n) pull[i] += change * sum_pull[i];
        team_sync();
        return change;
    }

    // `room` must hold the diagonal of G. The start is kept in `solution`.
    __device__ void hold_all() {
        size = 0;
        FOR_THREADS(j, n) {
            solution[j] = x[j];
            x[j] = this->held_value(j, x[j]);
            if (TERMS) {
                sum_pull[j] = summand(j);
                room[j] += summand(j) * summand(j);
            }
        }
        team_sync();
    }

    // gram_row(j) returns row j of G.
    template <typename Rows>
    __device__ void enter_start(double min_room, Rows gram_row) {
        for (int j = 0; j < n; ++j) {
            if (!(this->is_warm(j, solution[j]) && room[j] > min_room && size < rank)) continue;
            enter(j, gram_row(j));
            if (team_rank() == 0) x[j] = solution[j];
        }
        team_sync();
    }

    // Returns the number of generators that left.
    __device__ int settle() {
        for (int left = 0;; ++left) {
            balance();
            FOR_THREADS(k, size) scratch[k] = target[k];
            team_sync();
            this->back_substitute(factor, n, scratch);
            int position = this->first_to_block();
            if (position < 0) return left;
            leave(position);
        }
    }

    // Returns -1 if there is none.
    __device__ int next_to_enter(Entry least) {
        if (size == rank) return -1;
        if (!size && has_total()) return this->first_to_fill(pull);
        Best best{0, -1};
        FOR_THREADS(j, n) {
            double square = pull[j] * pull[j];
            bool may_enter = this->feasible_pull(j, pull[j]) > least.pull && room[j] > least.room;
            if (may_enter && square > least.gain * least.gain * room[j]) best.offer(square / (room[j] + CUSHION), j);
        }
        return team_best(best).index;
    }

    __device__ bool restore_sum() {
        if (!has_total()) return true;
        Best shortest{0, -1};
        FOR_THREADS(k, size) {
            int j = members[k];
            if (x[j] > lower(j) && x[j] < upper(j)) shortest.offer(summand(j), j);
        }
        double noise;
        if (int j = team_best(shortest).index; j >= 0) {
            double old = x[j], value = this->clipped(j, old + this->sum_gap(noise) / summand(j));
            team_sync();
            FOR_THREADS(k, size) target[k] += (value - old) * row(k)[j];
            if (team_rank() == 0) x[j] = value;
            team_sync();
        }
        double gap = this->sum_gap(noise);
        return fabs(gap) <= noise;
    }

    __device__ double kkt_residual() {
        if (TERMS) {
            double along = 0, weight = 0;
            FOR_THREADS(k, size) {
                int j = members[k];
                along += summand(j) * (pull[j] - this->linear(j));
                weight += summand(j) * summand(j);
            }
            along = team_sum(along), weight = team_sum(weight);
            team_sync();
            FOR_THREADS(j, n) pull[j] = pull[j] - this->linear(j) - (weight ? along / weight * summand(j) : 0.0);
            team_sync();
        }
        double squares = 0;
        FOR_THREADS(j, n) {
            bool is_held = (x[j] <= lower(j) && pull[j] <= 0) || (x[j] >= upper(j) && pull[j] >= 0);
            squares += is_held ? 0.0 : pull[j] * pull[j];
        }
        return sqrt(team_sum(squares));
    }

    // Moves the face's part of `pull` into `target`. Returns how far that moves the point, and the coefficients.
    __device__ double refine(double& change) {
        for (int k = 0; k < size; ++k) {
            index_t j = members[k];
            double step = pull[j] / row(k)[j];
            team_sync();
            FOR_THREADS(i, n) pull[i] = i == j ? 0 : pull[i] - step * row(k)[i];
            if (team_rank() == 0) {
                target[k] += step;
                scratch[k] = step;
            }
            team_sync();
        }
        if (double multiplier = balance()) FOR_THREADS(k, size) scratch[k] += multiplier * sum_target[k];
        double move = length_of(scratch, size);
        team_sync();
        this->back_substitute(factor, n, scratch);
        change = length_of(solution, size);
        return move;
    }
};

// Where a team works: a thread's own array under -DSOLO, or else shared memory, or `spill` if that is given.
#ifdef SOLO
#define TEAM_STORE(doubles, spill) double store[(SOLO_GENERATORS + 14) * SOLO_GENERATORS + SOLO_DIMENSION]
#define FOR_POINTS(p, points) for (index_t p = global_thread(); p < (points); p += (index_t)gridDim.x * blockDim.x)
#else
#define TEAM_STORE(doubles, spill)    \
    extern __shared__ double shared[]; \
    double* store = spill ? spill + blockIdx.x * (doubles) : shared
#define FOR_POINTS(p, points) for (index_t p = blockIdx.x; p < (points); p += gridDim.x)
#endif

#endif
