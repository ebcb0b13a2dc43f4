// Solves each point to the end on the Gram matrix, a team for each point.
// gpuproj/backends/cpu/active_set.py is its twin and explains the method.
#include "face.cuh"

constexpr double MIN_ROOM = 1e-11;
constexpr double MAX_INVERSE = 1e13;
constexpr int ROUNDS = 4;
constexpr int SOLO_GENERATORS = 8;  // the most that one thread takes on

struct GramSolver : Face {
    const double *columns, *gram, *z;
    double *point, *factor, *pull, *room, *target, *scratch;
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
            if (pull[j] > pull_noise && room[j] > MIN_ROOM && gain > gain_noise * gain_noise) best.offer(gain, j);
        }
        return team_best(best).index;
    }

    // Recomputes the point, `pull`, the distance and the KKT residual from A.
    __device__ void measure() {
        double total = 0;
        FOR_THREADS(i, m) {
            double value = 0;
            for (int k = 0; k < size; ++k) value += x[members[k]] * columns[members[k] * m + i];
            point[i] = value;
            total += (z[i] - value) * (z[i] - value);
        }
        distance = sqrt(team_sum(total));
        team_sync();
        dots(z, point, pull);
        total = 0;
        FOR_THREADS(j, n) total += x[j] > 0 || pull[j] > 0 ? pull[j] * pull[j] : 0.0;
        residual = sqrt(team_sum(total));
    }

    // Moves the face's part of `pull` into `target`. Returns how far that moves the point.
    __device__ double refine(bool& believable) {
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
        double change = length_of(solution, size);
        believable = change * change <= MAX_INVERSE * squares;
        return sqrt(squares);
    }

    __device__ bool nothing_pulls(double pull_noise, double gain_noise) {
        double count = 0;
        FOR_THREADS(j, n) {
            count += !(pull[j] <= pull_noise || pull[j] * pull[j] <= gain_noise * gain_noise * (room[j] - MIN_ROOM));
        }
        return team_sum(count) == 0;
    }

    __device__ void start(bool warm, int rank) {
        size = 0;
        FOR_THREADS(j, n) {
            room[j] = 1;
            if (!warm) x[j] = 0;
        }
        dots(z, nullptr, pull);
        for (int j = 0; warm && j < n; ++j) {
            bool wanted = x[j] > 0 && room[j] > MIN_ROOM && size < rank;
            team_sync();
            if (wanted) enter(j);
            else if (team_rank() == 0) x[j] = 0;
        }
        team_sync();
    }

    __device__ bool solve(double norm, double tol, int rank, index_t max_steps, index_t& steps) {
        double pull_noise = 8 * EPS * norm, gain_noise = 16 * EPS * norm;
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
            bool believable;
            double rounding = EPS * (norm + length_of(x, n)), move = refine(believable), allowed = 0.01 * tol * norm;
            pull_noise = 4 * EPS * distance;
            gain_noise = 16 * rounding;
            bool optimal = nothing_pulls(pull_noise, gain_noise) && believable;
            if ((optimal && move <= allowed) || distance + rounding <= allowed) return true;
            if (!believable || steps >= max_steps) break;
        }
        return false;
    }

    // Rounds the user's coefficients to float32. Returns a bound on how far that moves the point.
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
};

// `polar` holds z on entry. A team needs (min(m, n) + 7) n doubles. A block has them in shared memory, or in `spill`
// if that is given.
KERNEL active_set(const double* columns, const double* gram, const double* scale, double tol, index_t max_steps,
                  int warm, int single, double* point, double* polar, double* coefficients, double* distance,
                  double* residual, bool* converged, index_t* iterations, double* spill, index_t points, index_t m,
                  int n) {
    int rank = m < n ? m : n;
#ifdef SOLO
    double store[(SOLO_GENERATORS + 7) * SOLO_GENERATORS];
    index_t team = global_thread(), teams = (index_t)gridDim.x * blockDim.x;
#else
    extern __shared__ double shared[];
    index_t team = blockIdx.x, teams = gridDim.x;
    double* store = spill ? spill + team * (rank + 7) * n : shared;
#endif
    GramSolver s;
    s.columns = columns, s.gram = gram, s.m = m, s.n = n;
    s.x = store, s.solution = s.x + n, s.pull = s.solution + n, s.room = s.pull + n, s.target = s.room + n;
    s.scratch = s.target + n, s.members = (index_t*)(s.scratch + n), s.factor = s.scratch + 2 * (index_t)n;

    for (index_t p = team; p < points; p += teams) {
        s.z = polar + p * m, s.point = point + p * m, s.distance = s.residual = 0;
        if (warm) FOR_THREADS(j, n) s.x[j] = coefficients[p * n + j];
        double norm = length_of(s.z, m);
        bool certified = false;
        index_t steps = 0;
        if (norm > 1e-100 && norm < 1e100) {  // or else zero, not finite or in need of scaling: the host looks into it
            s.start(warm, rank);
            certified = s.solve(norm, tol, rank, max_steps, steps);
            if (single) certified &= s.round_to_single(scale) <= tol * norm / 2 && norm > 1e-30 && norm < 1e30;
            team_sync();
            FOR_THREADS(j, n) coefficients[p * n + j] = s.x[j] * scale[j];
            FOR_THREADS(i, m) polar[p * m + i] -= s.point[i];
        }
        if (team_rank() == 0) {
            distance[p] = s.distance;
            residual[p] = s.residual / norm;
            converged[p] = certified;
            iterations[p] = steps;
        }
        team_sync();
    }
}
