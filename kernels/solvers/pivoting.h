// Pivots for one point on the Gram matrix G.
//
// It keeps a Cholesky factor L of the face's block of G up to date. That gives every generator's distance from the
// face's span, so the one that enters is about the one that gains most.
//
// A sum s'x is kept on the face by its multiplier, which is folded into b. G is then taken as G + ss', which is the
// same on the feasible set and is nonsingular on every face that has one solution.
#pragma once
#include "face.h"

// Each device has its own passes over the Factor, which is inv(L) G[face, :].
#ifdef __CUDACC__
#include "../cuda/factor.cuh"
#else
#include "../cpu/factor.h"
#endif

namespace {

// Added to each generator's room when they are ranked. By gain alone, the face would creep through a smooth dictionary
// from one neighbour to the next.
constexpr double CUSHION = 1e-5;

// What a generator must exceed to enter a face.
struct Entry {
    double room, pull, gain;
};

template <bool TERMS>
struct Pivoting : Face<TERMS> {
    using Base = Face<TERMS>;
    using Base::bounds, Base::face, Base::has_total, Base::members, Base::n, Base::pack_of_bounds, Base::size,
        Base::solution, Base::summand, Base::summands, Base::x;

    // Of length n, beside the factor. gpuproj/backends/cuda/per_point.py has the same.
    static constexpr int VECTORS = TERMS ? 9 + Base::LIMIT_VECTORS : 7;

    Factor factor;
    int rank;        // the most members that a face can have
    double* pull;    // minus the gradient
    double* room;    // each generator's squared distance from the face's span
    double* target;  // inv(L) b[face], where the held generators have been taken out of b
    double* scratch;
    double *sum_pull, *sum_target;  // what `pull` and `target` would be for s in place of b

    // Takes the vectors and then the factor from a store, and returns what follows them.
    DEVICE double* lay_out(double* store, int generators, index_t most_members) {
        n = generators;
        rank = (int)fewer(most_members, (index_t)n);
        auto vector = [&](index_t place) { return store + place * padded(n); };
        x = vector(0);
        solution = vector(1);
        pull = vector(2);
        room = vector(3);
        target = vector(4);
        scratch = vector(5);
        members = (index_t*)vector(6);
        sum_pull = vector(7);
        sum_target = vector(8);
        this->limits = vector(9);
        return factor.lay_out(vector(VECTORS), n, rank);
    }

    // Adds this multiple of a vector, which has an entry for each generator, to another.
    DEVICE void add(double* vector, double weight, double* other) {
        FOR_PACKS(i, n) pack_at(vector, i) += weight * pack_at(other, i);
    }

    // Empties the face, and keeps the start in `solution`. diagonal(j) is that of G.
    template <typename Diagonal>
    DEVICE void hold_all(Diagonal diagonal) {
        size = 0;
        FOR_THREADS(j, padded(n)) room[j] = j < n ? diagonal(j) : 1.0;
        FOR_PACKS(j, n) {
            pack_at(solution, j) = pack_at(x, j);
            pack_at(x, j) = pack_of_bounds(j).held_value(pack_at(x, j));
            if (TERMS) {
                Pack weight = pack_at(sum_pull, j) = pack_at(summands(), j);
                pack_at(room, j) += weight * weight;
            }
        }
        team_sync();
    }

    // Adds generator j to the face, and a row to the factor. `source` is row j of G.
    DEVICE void enter(int j, const double* source) {
        double pivot = sqrt(room[j]), reciprocal = 1 / pivot, gain = pull[j] * reciprocal;
        double held = TERMS ? x[j] : 0.0, sum_gain = TERMS ? sum_pull[j] * reciprocal : 0.0, weight = summand(j);
        factor.extend(size, j, source, reciprocal, [&](int i, Pack remainder) {
            Pack entry = (TERMS ? remainder + weight * pack_at(summands(), i) : remainder) * reciprocal;
            pack_at(pull, i) -= gain * entry;
            pack_at(room, i) -= entry * entry;
            if (TERMS) pack_at(sum_pull, i) -= sum_gain * entry;
            return entry;
        });
        FOR_THREADS(k, size + 1) {
            index_t member = k < size ? members[k] : j;
            pull[member] = room[member] = 0;
            factor.row(size)[member] = k < size ? 0 : pivot;
            if (k == size) {
                members[k] = j;
                target[k] = gain;
                if (TERMS) sum_target[k] = sum_gain;
            }
            if (TERMS) {
                sum_pull[member] = 0;
                if (held != 0) target[k] += held * factor.row(k)[j];
            }
        }
        ++size;
        team_sync();
    }

    // Brings in generator j if the start has it. gram_row(j) returns row j of G. A barrier must follow the last call.
    template <typename Rows>
    DEVICE void enter_if_warm(int j, double min_room, Rows gram_row) {
        if (!(bounds(j).is_warm(solution[j]) && room[j] > min_room && size < rank)) return;
        team_sync();
        enter(j, gram_row(j));
        if (team_rank() == 0) x[j] = solution[j];
    }

    DEVICE void leave(int position) {
        if (TERMS && x[members[position]] != 0) {
            FOR_THREADS(k, position + 1) target[k] -= x[members[position]] * factor.row(k)[members[position]];
        }
        this->remove(position);
        factor.close_up(face(), position, target, TERMS ? sum_target : nullptr, solution, scratch);
        double gain = target[size], sum_gain = TERMS ? sum_target[size] : 0.0;
        FOR_PACKS(i, n) {
            Pack entry = pack_at(factor.row(size), i);
            pack_at(pull, i) += gain * entry;
            pack_at(room, i) += entry * entry;
            if (TERMS) pack_at(sum_pull, i) += sum_gain * entry;
        }
        team_sync();
    }

    // Returns the size of the face at which to try the whole one. With x >= 0 alone supports are mostly small, so that
    // waits until it adds little to the cost of the pivots.
    DEVICE int whole_face_due() const {
        constexpr int GENERATORS_PER_MEMBER = 4, LEAST_MEMBERS = 4;
        bool has_box = false;
        FOR_THREADS(j, TERMS ? n : 0) has_box |= bounds(j).lower != 0 || bounds(j).upper < infinity();
        return team_any(has_box) ? 0 : n / GENERATORS_PER_MEMBER + LEAST_MEMBERS;
    }

    // Sets `solution` to inv(G) times `pull`. `whole` is the factor of G, with its transpose in one symmetric matrix.
    // It has a few hundred rows at most, and indices wider than an int would make a GPU's registers spill.
    DEVICE void solve_by_whole(const double* whole) {
        auto pivot = [&](int k) { return whole[k * (n + 1)]; };
        auto eliminate = [&](int k, int first, int end) {
            const double* row = whole + k * n + first;
            double step = solution[k] * (1 / pivot(k)), *rest = solution + first;  // so as not to wait for a division
            INDEPENDENT FOR_THREADS(i, end - first) rest[i] -= step * row[i];
            team_sync();
        };
        auto divide = [&] {
            FOR_THREADS(k, n) solution[k] /= pivot(k);
            team_sync();
        };
        FOR_THREADS(k, n) solution[k] = pull[k];
        team_sync();
        ROLLED for (int k = 0; k < n; ++k) eliminate(k, k + 1, n);
        divide();
        ROLLED for (int k = n - 1; k > 0; --k) eliminate(k, 0, k);
        divide();
    }

    // This costs one pass over the generators, where `solve_by_whole` takes two barriers for each.
    DEVICE bool pulls_most_others() const {
        double pulled = 0;
        FOR_THREADS(j, n) pulled += bounds(j).open_pull(x[j], pull[j]) > 0 && room[j] > CLEAR_ROOM;
        return 2 * team_sum(pulled) > n - size;
    }

    // Lets all the other generators enter at once, unless the fit without bounds would not keep most of them.
    // x must be the solution on its face. Each that enters counts as a step.
    DEVICE bool takes_whole_face(const double* whole, index_t max_steps, index_t& steps) {
        // Of them all. Taking more out costs as much as pivots would from an empty face, and half as many from a grown
        // one.
        constexpr double MOST_OFFENDERS = 0.25;
        constexpr double FAINT = 1e-9;  // of the length of x; a coefficient so near its bound belongs on it
        if (has_total() || n > rank || steps + n - size > max_steps || (size && !pulls_most_others())) return false;
        bool is_unclear = false;
        FOR_THREADS(j, n) is_unclear |= !(whole[j * (n + 1LL)] * whole[j * (n + 1LL)] > CLEAR_ROOM);
        if (team_any(is_unclear)) return false;
        solve_by_whole(whole);
        FOR_THREADS(j, n) solution[j] += x[j];
        double offenders = 0, faint = FAINT * length_of(solution, n);
        FOR_THREADS(j, n)
            offenders += !(bounds(j).surround(solution[j] - faint) && bounds(j).surround(solution[j] + faint));
        if (team_sum(offenders) > MOST_OFFENDERS * (size ? n / 2 : n)) return false;

        factor.take_whole(whole);
        FOR_THREADS(j, n) {
            members[j] = j;
            x[j] = bounds(j).clipped(solution[j]);
            pull[j] = room[j] = target[j] = 0;
            if (TERMS) sum_target[j] = 0;
        }
        ROLLED for (int k = 0; k < n; ++k) {
            const double* row = whole + (index_t)k * n;
            double weight = solution[k], *sums = target;
            INDEPENDENT FOR_THREADS(i, k + 1) sums[i] += weight * row[i];
        }
        steps += n - size;
        size = n;
        team_sync();
        return true;
    }

    // Changes the sum's multiplier so that the face's solution meets the sum. Returns the change.
    DEVICE double balance() {
        if (!(size && has_total())) return 0;
        double noise, on_face = 0, weight = 0;
        double gap = this->sum_gap(noise);
        FOR_THREADS(k, size) {
            int j = (int)members[k];
            on_face += summand(j) * x[j] - sum_target[k] * target[k];
            weight += sum_target[k] * sum_target[k];
        }
        double change = (gap + team_sum(on_face)) / team_sum(weight);
        FOR_THREADS(k, size) target[k] += change * sum_target[k];
        add(pull, change, sum_pull);
        team_sync();
        return change;
    }

    // Returns how far x is from the solution on the face.
    DEVICE double way_to_solution() {
        factor.back_substitute(face(), target, solution);
        double squares = 0;
        FOR_THREADS(k, size) squares += (solution[k] - x[members[k]]) * (solution[k] - x[members[k]]);
        return sqrt(team_sum(squares));
    }

    // Moves towards the solution on the face. Returns whether that made a generator leave.
    DEVICE bool is_blocked() {
        balance();
        factor.back_substitute(face(), target, solution);
        int position = this->first_to_block();
        if (position >= 0) leave(position);
        return position >= 0;
    }

    // Returns -1 if there is none. It must follow a barrier.
    DEVICE int next_to_enter(Entry least) {
        if (size == rank) return -1;
        auto curvature = [&](int j) { return room[j] - summand(j) * summand(j); };
        if (!size && has_total()) return this->first_to_fill(pull, curvature);
        BestOfPacks best(n);
        FOR_PACKS(j, n) {
            Pack own_pull = pack_at(pull, j), own_room = pack_at(room, j), square = own_pull * own_pull;
            Mask may_enter = pack_of_bounds(j).open_pull(pack_at(x, j), own_pull) > least.pull &&
                             own_room > least.room && square > least.gain * least.gain * own_room;
            best.offer(may_enter, square, own_room + CUSHION, j);
        }
        return best.index_after_barrier();
    }

    // Gives what the sum lacks to the face's shortest generator. Returns whether the sum then holds to rounding.
    DEVICE bool restore_sum() {
        if (!has_total()) return true;
        Best shortest{0, -1};
        FOR_THREADS(k, size) {
            int j = (int)members[k];
            if (bounds(j).surround(x[j])) shortest.offer(summand(j), j);
        }
        double noise;
        if (int j = team_best(shortest).index; j >= 0) {
            double old = x[j], value = bounds(j).clipped(old + this->sum_gap(noise) / summand(j));
            team_sync();
            FOR_THREADS(k, size) target[k] += (value - old) * factor.row(k)[j];
            if (team_rank() == 0) x[j] = value;
            team_sync();
        }
        double gap = this->sum_gap(noise);
        return fabs(gap) <= noise;
    }

    // Adds the linear term and the sum's multiplier to a `pull` that has been recomputed, and returns the residual.
    DEVICE double kkt_residual() {
        if (TERMS) {
            double along = 0, weight = 0;
            FOR_THREADS(k, has_total() ? size : 0) {
                int j = (int)members[k];
                along += summand(j) * (pull[j] - this->linear(j));
                weight += summand(j) * summand(j);
            }
            along = team_sum(along);
            weight = team_sum(weight);
            team_sync();
            add(pull, -1, this->linears());
            if (weight != 0) add(pull, -along / weight, summands());
            team_sync();
        }
        Pack squares{};
        FOR_PACKS(j, n) squares += pack_of_bounds(j).violation(pack_at(x, j), pack_at(pull, j));
        return sqrt(team_sum(squares));
    }

    // Moves the face's part of `pull` into `target`. Returns how far that moves the point, and sets how far x.
    DEVICE double refine(double& change) {
        factor.eliminate(face(), pull, scratch);
        FOR_THREADS(k, size) target[k] += scratch[k];
        if (double multiplier = balance(); multiplier != 0) {
            FOR_THREADS(k, size) scratch[k] += multiplier * sum_target[k];
        }
        double move = length_of(scratch, size);
        team_sync();
        factor.back_substitute(face(), scratch, solution);
        change = length_of(solution, size);
        return move;
    }
};

}  // namespace
