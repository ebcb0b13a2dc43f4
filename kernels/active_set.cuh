// Solves least squares for one point: pivots on G, and refines against A.
// gpuproj/backends/cpu/active_set.py is its twin and explains the method.
#ifndef GPUPROJ_ACTIVE_SET_CUH
#define GPUPROJ_ACTIVE_SET_CUH
#include "pivoting.cuh"

constexpr int ROUNDS = 4;
constexpr double COLD_NOISE = 2;

// The records of gpuproj/backends/state.py.
struct PointJob {
    const double* columns;
    const double* gram;
    const double* single_scale;
    index_t max_steps;
    index_t warm;
};

struct FaceRule {
    double max_move;
    double max_drift;
    double min_room;
    double min_passing_room;
    double max_inverse;
    double pull_noise;
    double gain_noise;
    double max_length;
    double max_single_length;
    double lightness;
    double drowning_lightness;
};

struct PointAnswers {
    double* x;
    double* image;
    double* rest;
    double* distance;
    double* residual;
    bool* certified;
    index_t* pivots;
};

// Generators(j, i) is entry i of unit generator j.
template <bool TERMS, typename Generators>
struct GramSolver : Pivoting<TERMS> {
    using Base = Pivoting<TERMS>;
    using Base::members, Base::n, Base::pull, Base::room, Base::scratch, Base::size, Base::x;

    FaceRule rule;
    Generators generators;
    const double *gram, *z;
    double* image;
    int m;
    index_t steps;
    double distance, residual;

    // out[j] is the product of generator j with vector(i), a warp for each generator.
    template <typename Vector>
    __device__ void dots(Vector vector, double* out) {
        INNER_LOOP for (int j = team_rank() / LANES; j < n; j += team_size() / LANES) {
            double total = 0;
            INNER_LOOP for (int i = team_rank() % LANES; i < m; i += LANES) total += generators(j, i) * vector(i);
            total = warp_sum(total);
            if (team_rank() % LANES == 0) out[j] = total;
        }
        team_sync();
    }

    __device__ const double* gram_row(int j) {
        if (gram) return gram + (index_t)j * n;
        dots([&](index_t i) { return generators(j, i); }, scratch);
        return scratch;
    }

    // Recomputes the image, `pull`, the distance and the KKT residual from A.
    __device__ void measure() {
        double total = 0;
        FOR_THREADS(i, m) {
            double value = 0;
            // With terms, a held coefficient need not be zero.
            INNER_LOOP for (int k = 0; k < (TERMS ? n : size); ++k) {
                int j = TERMS ? k : members[k];
                if (!TERMS || x[j] != 0) value += x[j] * generators(j, i);
            }
            image[i] = value;
            total += (z[i] - value) * (z[i] - value);
        }
        distance = sqrt(team_sum(total));
        team_sync();
        dots([&](index_t i) { return z[i] - image[i]; }, pull);
        residual = this->kkt_residual();
    }

    __device__ bool may_gain(int j, Entry noise) {
        bool gains_nothing = pull[j] * pull[j] <= noise.gain * noise.gain * (room[j] - noise.room);
        return !(this->feasible_pull(j, pull[j]) <= noise.pull || gains_nothing);
    }

    __device__ bool nothing_pulls(Entry noise) {
        double count = 0;
        FOR_THREADS(j, n) count += may_gain(j, noise);
        FOR_THREADS(k, size) count -= may_gain(members[k], noise);
        team_sync();  // other threads' entries have been read
        return team_sum(count) == 0;
    }

    __device__ bool is_thin() {
        double count = 0;
        FOR_THREADS(k, size) {
            double pivot = this->row(k)[members[k]];
            count += pivot * pivot < rule.min_room;
        }
        return team_sum(count) != 0;
    }

    __device__ bool pivot_and_refine(double norm, index_t max_steps) {
        Entry least{rule.min_room, COLD_NOISE * rule.pull_noise * norm, rule.gain_noise * norm};
        INNER_LOOP for (int round = 0; round < ROUNDS; ++round) {
            while (true) {
                while (this->is_blocked()) steps = min(steps + 1, max_steps);
                int j = steps < max_steps ? this->next_to_enter(least) : -1;
                if (j < 0) break;
                this->enter(j, gram_row(j));
                ++steps;
            }
            bool feasible = this->restore_sum();
            measure();
            double change, move = this->refine(change);

            // The judge's face_rule gives the argument for this test.
            double magnitude = norm + length_of(x, n), allowed = rule.max_move * norm;
            double hush = fmin(1.0, rule.lightness / rule.drowning_lightness);
            double least_pull = rule.lightness * rule.pull_noise * distance;
            least = {rule.min_passing_room, least_pull, hush * rule.gain_noise * magnitude};
            bool only_rounding = move <= rule.gain_noise * magnitude && change <= rule.max_move * magnitude;
            double share = round || steps >= max_steps ? rule.lightness : rule.lightness * rule.lightness;
            bool negligible = move <= (only_rounding && round ? allowed : share * allowed);
            bool believable = !is_thin() && change * change <= rule.max_inverse * move * move;
            double doubt = (1 - hush) * rule.pull_noise * change;
            bool optimal = nothing_pulls({rule.min_room, least.pull - doubt, least.gain}) && believable;
            bool is_near = distance + EPS * magnitude <= rule.lightness * allowed && !this->has_slope();
            if (feasible && ((optimal && negligible) || is_near)) return true;
            if (!believable || steps >= max_steps) break;
        }
        return false;
    }

    // Rounds x so that x * scale fits float32. Returns a bound on how far that moves the point.
    __device__ double round_to_single(const double* scale) {
        double drift = 0;
        team_sync();
        FOR_THREADS(j, n) {
            double rounded = (float)(x[j] * scale[j]) / scale[j];
            drift += fabs(rounded - x[j]);
            x[j] = rounded;
        }
        team_sync();
        measure();
        return team_sum(drift);
    }

    // Answers a problem that is zero. One that is not finite or needs rescaling is left to the host.
    __device__ bool decline(bool unforced) {
        double nonzero = 0;
        FOR_THREADS(i, m) {
            nonzero += z[i] != 0;
            image[i] = 0;
        }
        bool zero = team_sum(nonzero) == 0 && unforced;
        if (zero) FOR_THREADS(j, n) x[j] = 0;
        return zero;
    }

    // x must hold the start, and `room` the diagonal of G. Returns whether the point is certified.
    __device__ bool solve(const PointJob& job) {
        bool unforced = true;
        double norm = length_of(z, m);
        if (TERMS) {
            double forced = this->starting_size(unforced);
            norm = sqrt(norm * norm + forced * forced);
        }
        distance = residual = 0, steps = 0;
        if (!in_range(norm, rule.max_length)) return decline(unforced);
        this->hold_all();
        if (TERMS) measure();
        else dots([&](index_t i) { return z[i]; }, pull);
        if (job.warm) {
            ROLLED for (int j = 0; j < n; ++j)
                this->enter_if_warm(j, rule.min_room, [&](int j) { return gram_row(j); });
            team_sync();
        }
        bool certified = pivot_and_refine(norm, job.max_steps);
        if (job.single_scale) {
            double drift = round_to_single(job.single_scale);
            certified &= drift <= rule.max_drift * norm && in_range(norm, rule.max_single_length);
        }
        residual /= norm;
        return certified;
    }

    __device__ void report(const PointAnswers& answers, index_t p, bool certified) {
        if (answers.rest) FOR_THREADS(i, m) answers.rest[p * m + i] = z[i] - image[i];
        if (team_rank() == 0) {
            answers.distance[p] = distance;
            answers.residual[p] = residual;
            answers.certified[p] = certified;
            answers.pivots[p] = steps;
        }
        team_sync();
    }
};

#endif
