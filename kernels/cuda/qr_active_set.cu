// Runs the QR method, with a block to steer each point. If there are few points, a block can leave a pass over the
// matrix to a launch that fills the device.
#define INNER_LOOP ROLLED
#include "../solvers/qr.h"
#include "teams.cuh"

struct Place {
    TriangleProgress triangle;
    QRProgress method;
};

__device__ inline void take_pass(const QRMatrix& matrix, Share share, const Pass& pass, bool slopes,
                                 const double* columns, const double* z) {
    if (pass.kind == PassKind::LOAD) load(matrix, share, columns, z);
    if (pass.kind == PassKind::REFLECT) reflect(matrix, share, pass);
    if (pass.kind == PassKind::FIND_PULL) find_pull(matrix, share, slopes);
}

// A reflection of two rows is no more than a block's worth.
__device__ inline bool is_worth_sharing(const Pass& pass) {
    return pass.kind != PassKind::NONE && !(pass.kind == PassKind::REFLECT && pass.last - pass.first <= 2);
}

__device__ inline QRMatrix resumed(QRMatrix matrix, const Saved<Place>& saved) {
    matrix.size = saved.size;
    matrix.total = saved.total;
    return matrix;
}

// Each block does up to `pieces` of work. If it `shares` its passes, it stops at one, and `qr_pass` must come next.
KERNEL qr_active_set(QRJob job, PointTerms terms, const double* z, int rows, int n, double* workspace, QRRule rule,
                     Coefficients answers, index_t points, Saved<Place>* saved, bool* is_busy, index_t pieces,
                     int shares) {
    Saved<Place>& own = saved[blockIdx.x];
    QRMatrix matrix = resumed({workspace, blockIdx.x, terms, rows, n}, own);
    QR solver({matrix, own.progress.triangle}, own.progress.method, job, rule);
    int points_done = own.points_done;
    auto point = [&] { return blockIdx.x + (index_t)points_done * gridDim.x; };  // keeping it would take registers
    ROLLED for (int left = (int)pieces; left > 0 && point() < points; --left) {
        solver.x = answers.x + point() * n;
        Verdict verdict = solver.advance(terms, point());
        team_sync();
        if (verdict != Verdict::GOING) {
            solver.report(answers, point(), verdict);
            ++points_done;
        }
        if (shares && is_worth_sharing(solver.pass)) break;
        take_pass(solver, Share{0, 1, team_size()}, solver.pass, solver.slopes, row_of(job.columns, point()),
                  z + point() * rows);
        team_sync();
    }
    team_sync();
    if (team_rank() == 0) {
        own = {{solver, solver}, solver.total, solver.size, points_done};
        is_busy[blockIdx.x] = point() < points;
    }
}

// The passes that `qr_active_set` has stopped at. Each of its blocks has `helpers` here.
KERNEL qr_pass(QRJob job, PointTerms terms, const double* z, int rows, int n, double* workspace, double* x,
               const Saved<Place>* saved, int helpers) {
    int team = (int)blockIdx.x / helpers;
    const Saved<Place>& own = saved[team];
    if (!is_worth_sharing(own.progress.triangle.pass)) return;
    index_t p = team + (index_t)own.points_done * (gridDim.x / helpers);
    Share share{(int)blockIdx.x % helpers, helpers, HELPER_COLUMNS};
    QRMatrix matrix = resumed({workspace, team, terms, rows, n}, own);
    matrix.x = x + p * n;
    take_pass(matrix, share, own.progress.triangle.pass, own.progress.method.slopes, row_of(job.columns, p),
              z + p * rows);
}
