// Runs the QR method, with a block to steer each point. If there are few points, a block can leave a pass over the
// matrix to a launch that fills the device.
#define INNER_LOOP ROLLED
#include "../solvers/qr.h"
#include "teams.cuh"

__device__ inline void take_pass(const QRMatrix& matrix, Share share, const QRProgress& progress, const double* columns,
                                 const double* z) {
    if (progress.pass.kind == PassKind::LOAD) load(matrix, share, columns, z);
    if (progress.pass.kind == PassKind::REFLECT) reflect(matrix, share, progress.pass);
    if (progress.pass.kind == PassKind::FIND_REST) find_rest(matrix, share);
    if (progress.pass.kind == PassKind::FIND_PULL) find_pull(matrix, share, progress.slopes);
}

// A reflection of two rows is no more than a block's worth.
__device__ inline bool is_worth_sharing(const Pass& pass) {
    return pass.kind != PassKind::NONE && !(pass.kind == PassKind::REFLECT && pass.last - pass.first <= 2);
}

__device__ inline QRMatrix resumed(QRMatrix matrix, const Saved<QRProgress>& saved) {
    matrix.size = saved.size;
    matrix.total = saved.total;
    return matrix;
}

// Each block does up to `pieces` of work. If it `shares` its passes, it stops at one, and `qr_pass` must come next.
KERNEL qr_active_set(QRJob job, PointTerms terms, const double* z, int rows, int n, double* workspace, QRRule rule,
                     Coefficients answers, index_t points, Saved<QRProgress>* saved, bool* is_busy, index_t pieces,
                     int shares) {
    Saved<QRProgress>& own = saved[blockIdx.x];
    QR solver(resumed({workspace, blockIdx.x, terms, rows, n}, own), own.progress, job, rule);
    int points_done = own.points_done;
    auto point = [&] { return blockIdx.x + (index_t)points_done * gridDim.x; };  // keeping it would take registers
    ROLLED for (int left = (int)pieces; left > 0 && point() < points; --left) {
        solver.x = answers.x + point() * n;
        solver.columns = row_of(job.columns, point());
        if (solver.phase == Phase::TAKE_POINT) solver.load_limits(terms, point(), nullptr);
        Verdict verdict = solver.advance();
        team_sync();
        if (verdict != Verdict::GOING) {
            solver.report(answers, point(), verdict);
            ++points_done;
        }
        if (shares && is_worth_sharing(solver.pass)) break;
        take_pass(solver, Share{0, 1, team_size()}, solver, solver.columns, z + point() * rows);
        team_sync();
    }
    team_sync();
    if (team_rank() == 0) {
        own = {static_cast<const QRProgress&>(solver), solver.total, solver.size, points_done};
        is_busy[blockIdx.x] = point() < points;
    }
}

// The passes that `qr_active_set` has stopped at. Each of its blocks has `helpers` here.
KERNEL qr_pass(QRJob job, PointTerms terms, const double* z, int rows, int n, double* workspace,
               const Saved<QRProgress>* saved, int helpers) {
    int team = (int)blockIdx.x / helpers;
    const Saved<QRProgress>& own = saved[team];
    if (!is_worth_sharing(own.progress.pass)) return;
    index_t p = team + (index_t)own.points_done * (gridDim.x / helpers);
    Share share{(int)blockIdx.x % helpers, helpers, HELPER_COLUMNS};
    QRMatrix matrix = resumed({workspace, team, terms, rows, n}, own);
    take_pass(matrix, share, own.progress, row_of(job.columns, p), z + p * rows);
}
