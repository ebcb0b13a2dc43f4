// Solves each point to the end on the Gram matrix, a team for each point.
// gpuproj/backends/cpu/active_set.py is its twin and explains the method.
#include "face.cuh"

constexpr int ROUNDS = 4;
constexpr double COLD_NOISE = 2;
constexpr int SOLO_GENERATORS = 8, SOLO_DIMENSION = 32;  // the most that one thread takes on

// The records of gpuproj/backends/state.py. An empty array is a null pointer.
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

struct GramSolver : Face {
    FaceRule rule;
    const double *columns, *gram, *z;
    double *image, *factor, *pull, *room, *target, *scratch;
    index_t m;
    double distance, residual;

    // out = columns (a - b), a warp for each generator. b may be null.
    __device__ void dots(const double* a, const double* b, double* out) {
        for (int j = team_rank() / LANES; j < n; j += team_size() / LANES) {
            double total = 0;
            for (index_t i = team_rank() % LANES; i < m; i += LANES) total += columns[j * m + i] * (b ? a[i] - b[i] : a[i]);
            total = warp_sum(total);
            if (team_rank() % LANES == 0) out[j] = total;
        }
        team_sync();
    }

    __device__ double* row(int k) { return factor + (index_t)k * n; }

    __device__ void enter(int j) {
        if (!gram) dots(columns + j * m, nullptr, scratch);
        const double* source = gram ? gram + (index_t)j * n : scratch;
        double pivot = sqrt(room[j]), gain = pull[j] / pivot;
        team_sync();
        FOR_THREADS(i, n) {
            double entry = source[i];
            for (int k = 0; k < size; ++k) entry -= row(k)[j] * row(k)[i];
            entry /= pivot;
            row(size)[i] = entry;
            pull[i] -= gain * entry;
            room[i] -= entry * entry;
        }
        team_sync();
        FOR_THREADS(k, size + 1) {
            index_t member = k < size ? members[k] : j;
            pull[member] = room[member] = 0;
            row(size)[member] = k < size ? 0 : pivot;
            if (k == size) {
                members[k] = j;
                target[k] = gain;
            }
        }
        ++size;
        team_sync();
    }

    __device__ void leave(int position) {
        remove(position);
        for (int k = position; k < size; ++k) {
            index_t j = members[k];
            double *upper = row(k), *lower = row(k + 1);
            double radius = sqrt(upper[j] * upper[j] + lower[j] * lower[j]), c = upper[j] / radius, s = lower[j] / radius;
            team_sync();
            FOR_THREADS(i, n + 1) {  // the extra thread turns the target
                double &top = i < n ? upper[i] : target[k], &bottom = i < n ? lower[i] : target[k + 1];
                double a = top, b = bottom;
                top = c * a + s * b;
                bottom = i == j ? 0 : c * b - s * a;
            }
            team_sync();
        }
        FOR_THREADS(i, n) {
            pull[i] += target[size] * row(size)[i];
            room[i] += row(size)[i] * row(size)[i];
        }
        team_sync();
    }

    __device__ void solve_face(const double* right) {
        FOR_THREADS(k, size) scratch[k] = right[k];
        team_sync();
        back_substitute(factor, n, scratch);
    }

    __device__ int best_to_enter(double pull_noise, double gain_noise) {
        Best best{0, -1};
        FOR_THREADS(j, n) {
            double gain = pull[j] * pull[j] / room[j];
            bool may_enter = pull[j] > pull_noise && room[j] > rule.min_room;
            if (may_enter && gain > gain_noise * gain_noise) best.offer(gain, j);
        }
        return team_best(best).index;
    }

    // Recomputes the image, `pull`, the distance and the KKT residual from A.
    __device__ void measure() {
        double total = 0;
        FOR_THREADS(i, m) {
            double value = 0;
            for (int k = 0; k < size; ++k) value += x[members[k]] * columns[members[k] * m + i];
            image[i] = value;
            total += (z[i] - value) * (z[i] - value);
        }
        distance = sqrt(team_sum(total));
        team_sync();
        dots(z, image, pull);
        total = 0;
        FOR_THREADS(j, n) total += x[j] > 0 || pull[j] > 0 ? pull[j] * pull[j] : 0.0;
        residual = sqrt(team_sum(total));
    }

    // Moves the face's part of `pull` into `target`. Returns how far that moves the point, and the coefficients.
    __device__ double refine(double& change) {
        double squares = 0;
        for (int k = 0; k < size; ++k) {
            index_t j = members[k];
            double step = pull[j] / row(k)[j];
            squares += step * step;
            team_sync();
            FOR_THREADS(i, n) pull[i] = i == j ? 0 : pull[i] - step * row(k)[i];
            if (team_rank() == 0) {
                target[k] += step;
                scratch[k] = step;
            }
            team_sync();
        }
        back_substitute(factor, n, scratch);
        change = length_of(solution, size);
        return sqrt(squares);
    }

    __device__ bool nothing_pulls(double pull_noise, double gain_noise) {
        double count = 0;
        FOR_THREADS(j, n) {
            double noise_squared = gain_noise * gain_noise * (room[j] - rule.min_room);
            count += !(x[j] > 0 || pull[j] <= pull_noise || pull[j] * pull[j] <= noise_squared);
        }
        return team_sum(count) == 0;
    }

    __device__ void start(bool warm, int rank) {
        size = 0;
        FOR_THREADS(j, n) room[j] = 1;
        dots(z, nullptr, pull);
        for (int j = 0; warm && j < n; ++j) {
            bool wanted = x[j] > 0 && room[j] > rule.min_room && size < rank;
            team_sync();
            if (wanted) enter(j);
            else if (team_rank() == 0) x[j] = 0;
        }
        team_sync();
    }

    __device__ bool solve(double norm, int rank, index_t max_steps, index_t& steps) {
        double pull_noise = COLD_NOISE * rule.pull_noise * norm, gain_noise = rule.gain_noise * norm;
        for (int round = 0; round < ROUNDS; ++round) {
            while (true) {
                solve_face(target);
                int position = first_to_block();
                if (position >= 0) {
                    leave(position);
                    steps = min(steps + 1, max_steps);
                    continue;
                }
                int j = best_to_enter(pull_noise, gain_noise);
                if (j < 0 || size == rank || steps >= max_steps) break;
                enter(j);
                ++steps;
            }
            measure();
            double change, move = refine(change);

            // The judge's face_rule gives the argument for this test.
            double magnitude = norm + length_of(x, n), allowed = rule.max_move * norm;
            double hush = fmin(1.0, rule.lightness / rule.drowning_lightness);
            pull_noise = hush * rule.pull_noise * distance;
            gain_noise = hush * rule.gain_noise * magnitude;
            bool only_rounding = move <= rule.gain_noise * magnitude && change <= rule.max_move * magnitude;
            bool negligible = move <= (only_rounding && round ? allowed : rule.lightness * allowed);
            bool believable = change * change <= rule.max_inverse * move * move;
            double doubt = (1 - hush) * rule.pull_noise * change;
            bool optimal = nothing_pulls(pull_noise - doubt, gain_noise) && believable;
            if ((optimal && negligible) || distance + EPS * magnitude <= rule.lightness * allowed) return true;
            if (!believable || steps >= max_steps) break;
        }
        return false;
    }

    // Rounds x so that x * scale fits float32. Returns a bound on how far that moves the point.
    __device__ double round_to_single(const double* scale) {
        double drift = 0;
        FOR_THREADS(j, n) {
            double rounded = (float)(x[j] * scale[j]) / scale[j];
            drift += fabs(rounded - x[j]);
            x[j] = rounded;
        }
        team_sync();
        measure();
        return team_sum(drift);
    }

    // Answers a point that is zero. One that is not finite or needs rescaling is left to the host.
    __device__ bool decline() {
        double nonzero = 0;
        FOR_THREADS(i, m) {
            nonzero += z[i] != 0;
            image[i] = 0;
        }
        bool zero = team_sum(nonzero) == 0;
        if (zero) FOR_THREADS(j, n) x[j] = 0;
        return zero;
    }
};

__device__ inline bool in_range(double length, double largest) { return length < largest && length * largest > 1; }

// A team needs (min(m, n) + 7) n doubles, and m more if the answers have no image. A block has them in shared memory,
// or in `spill` if that is given.
KERNEL active_set(PointJob job, FaceRule rule, const double* z, PointAnswers answers, index_t points, index_t m, int n,
                  double* spill) {
    int rank = m < n ? m : n;
    index_t doubles = (index_t)(rank + 7) * n;
#ifdef SOLO
    double store[(SOLO_GENERATORS + 7) * SOLO_GENERATORS + SOLO_DIMENSION];
    index_t team = global_thread(), teams = (index_t)gridDim.x * blockDim.x;
#else
    extern __shared__ double shared[];
    index_t team = blockIdx.x, teams = gridDim.x;
    double* store = spill ? spill + team * (doubles + (answers.image ? 0 : m)) : shared;
#endif
    GramSolver s;
    s.rule = rule, s.columns = job.columns, s.gram = job.gram, s.m = m, s.n = n;
    s.x = store, s.solution = s.x + n, s.pull = s.solution + n, s.room = s.pull + n, s.target = s.room + n;
    s.scratch = s.target + n, s.members = (index_t*)(s.scratch + n), s.factor = s.scratch + 2 * (index_t)n;

    for (index_t p = team; p < points; p += teams) {
        s.z = z + p * m, s.image = answers.image ? answers.image + p * m : store + doubles;
        FOR_THREADS(j, n) s.x[j] = job.warm ? answers.x[p * n + j] : 0.0;
        double norm = length_of(s.z, m), distance = 0, residual = 0;
        bool certified;
        index_t steps = 0;
        if (in_range(norm, rule.max_length)) {
            s.start(job.warm, rank);
            certified = s.solve(norm, rank, job.max_steps, steps);
            if (job.single_scale) {
                double drift = s.round_to_single(job.single_scale);
                certified &= drift <= rule.max_drift * norm && in_range(norm, rule.max_single_length);
            }
            distance = s.distance, residual = s.residual / norm;
        } else {
            certified = s.decline();
        }
        team_sync();
        FOR_THREADS(j, n) answers.x[p * n + j] = s.x[j];
        if (answers.rest) FOR_THREADS(i, m) answers.rest[p * m + i] = s.z[i] - s.image[i];
        if (team_rank() == 0) {
            answers.distance[p] = distance;
            answers.residual[p] = residual;
            answers.certified[p] = certified;
            answers.pivots[p] = steps;
        }
        team_sync();
    }
}
