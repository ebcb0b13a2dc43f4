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
        double pivot = sqrt(room[j]), reciprocal = 1 / pivot, gain = pull[j] * reciprocal;
        double held = TERMS ? x[j] : 0.0, sum_gain = TERMS ? sum_pull[j] * reciprocal : 0.0;
        FOR_THREADS(i, n) {
            if (i == j) continue;  // other threads may still be reading its entries
            double entry = source[i];
            if (TERMS) entry += summand(j) * summand(i);
            INNER_LOOP for (int k = 0; k < size; ++k) entry -= row(k)[j] * row(k)[i];
            entry *= reciprocal;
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

    // Finds the rotations of rows k and k + 1, for a panel of k, that zero the entries below the diagonal.
    // A lane follows a member's column. The cosines go to `solution`, and the sines to `scratch`.
    __device__ void find_rotations(int first, int end) {
        index_t j = members[min(first + team_rank(), end - 1)];
        double top = row(first)[j];
        INNER_LOOP for (int k = first; k < end; ++k) {
            double bottom = row(k + 1)[j], a = of_lane(k - first, top), b = of_lane(k - first, bottom);
            double radius = sqrt(a * a + b * b), c = a / radius, s = b / radius;
            if (team_rank() == 0) solution[k] = c, scratch[k] = s;
            top = c * bottom - s * top;
        }
    }

    __device__ void rotate(double* column, index_t stride, int first, int end, index_t generator) {
        double top = column[first * stride];
        INNER_LOOP for (int k = first; k < end; ++k) {
            double bottom = column[(k + 1) * stride], c = solution[k], s = scratch[k];
            column[k * stride] = c * top + s * bottom;
            top = members[k] == generator ? 0 : c * bottom - s * top;
        }
        column[end * stride] = top;
    }

    __device__ void leave(int position) {
        if (TERMS) FOR_THREADS(k, position + 1) target[k] -= x[members[position]] * row(k)[members[position]];
        this->remove(position);
        INNER_LOOP for (int first = position; first < size; first += LANES) {
            int end = min(first + LANES, size);
            if (team_rank() < LANES) find_rotations(first, end);
            team_sync();
            FOR_THREADS(i, n + 1 + TERMS)  // the extra threads turn the targets
                rotate(i < n ? factor + i : i == n ? target : sum_target, i < n ? n : 1, first, end, i);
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

    // Brings in generator j if the start has it. gram_row(j) returns row j of G. A barrier must follow the last call.
    template <typename Rows>
    __device__ void enter_if_warm(int j, double min_room, Rows gram_row) {
        if (!(this->is_warm(j, solution[j]) && room[j] > min_room && size < rank)) return;
        team_sync();
        enter(j, gram_row(j));
        if (team_rank() == 0) x[j] = solution[j];
    }

    // Moves towards the solution on the face. Returns whether that made a generator leave.
    __device__ bool is_blocked() {
        balance();
        this->back_substitute(factor, n, target);
        int position = this->first_to_block();
        if (position >= 0) leave(position);
        return position >= 0;
    }

    // Returns -1 if there is none. It follows `is_blocked`, which ends with a barrier.
    __device__ int next_to_enter(Entry least) {
        if (size == rank) return -1;
        if (!size && has_total()) return this->first_to_fill(pull);
        Best best{0, -1};
        FOR_THREADS(j, n) {
            double square = pull[j] * pull[j];
            bool may_enter = this->feasible_pull(j, pull[j]) > least.pull && room[j] > least.room;
            if (may_enter && square > least.gain * least.gain * room[j]) best.offer(square / (room[j] + CUSHION), j);
        }
        return team_best_after_barrier(best).index;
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

    // Solves a panel of R' steps = the face's part of `pull`, into `scratch`. A lane follows a member's column.
    __device__ void find_steps(int first, int end) {
        int own = min(first + team_rank(), end - 1);
        index_t j = members[own];
        double rest = pull[j], reciprocal = 1 / row(own)[j];
        INNER_LOOP for (int k = first; k < end - 1; ++k) {
            double step = of_lane(k - first, rest * reciprocal);
            if (own > k) rest -= step * row(k)[j];
        }
        if (first + team_rank() < end) target[own] += scratch[own] = rest * reciprocal;
    }

    // Moves the face's part of `pull` into `target`. Returns how far that moves the point, and the coefficients.
    __device__ double refine(double& change) {
        INNER_LOOP for (int first = 0; first < size; first += LANES) {
            int end = min(first + LANES, size);
            if (team_rank() < LANES) find_steps(first, end);
            team_sync();
            FOR_THREADS(i, n) {
                double rest = pull[i];
                INNER_LOOP for (int k = first; k < end; ++k) rest = i == members[k] ? 0 : rest - scratch[k] * row(k)[i];
                pull[i] = rest;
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
