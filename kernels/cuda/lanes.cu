// Solves least squares in a few generators, a thread for each point. Each block first works out what they share.
#include "../solvers/lanes.h"

constexpr int MOST_GENERATORS = 12;  // a thread's arrays then take 1.6 kB; gpuproj/backends/tuning.py keeps to it

// A GPU's passes over z for ../solvers/lanes.h, which says what each does. Both read it once.
struct LanePoints {
    const PointJob& job;
    const double* z;
    double *image, *rest;
    int m, n;

    __device__ bool wants_rest() const { return image || job.rows < m; }

    __device__ void add_row(int i, double weight, double* out) const {
        ROLLED for (int j = 0; j < n; ++j) out[j] += weight * job.columns[(index_t)j * m + i];
    }

    __device__ double products(double* b) const {
        double square = 0;
        ROLLED for (int j = 0; j < n; ++j) b[j] = 0;
        ROLLED for (int i = 0; i < m; ++i) {
            square += z[i] * z[i];
            add_row(i, z[i], b);
        }
        return square;
    }

    __device__ LaneSquares measure(const double* x, double* pull) const {
        LaneSquares squares{0, 0};
        ROLLED for (int j = 0; j < n; ++j) pull[j] = 0;
        ROLLED for (int i = 0; i < m; ++i) {
            double value = 0;
            ROLLED for (int j = 0; j < n; ++j) value += x[j] * job.columns[(index_t)j * m + i];
            double left = z[i] - value;
            if (image) {
                image[i] = value;
                rest[i] = left;
            }
            squares.all += left * left;
            if (i < job.rows) squares.fitted = squares.all;
            add_row(i, left, pull);
        }
        return squares;
    }
};

// A block needs the shared memory that a LaneCone takes.
KERNEL lanes(PointJob job, FitRule rule, PointTerms terms, const double* z, PointAnswers answers, index_t points,
             index_t m, int n) {
    extern __shared__ double shared[];
    LaneCone cone(shared, n, terms.total.data);
    index_t p = global_thread();
    if (!cone.set_up(job, terms) || p >= points) return;
    double* image = answers.image ? answers.image + p * m : nullptr;
    double* rest = answers.image ? answers.rest + p * m : nullptr;
    Lanes<MOST_GENERATORS>(cone, job, rule, terms)
        .answer({p, 1}, LanePoints{job, z + p * m, image, rest, (int)m, n}, answers);
}
