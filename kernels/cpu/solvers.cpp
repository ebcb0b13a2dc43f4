// The per-point solvers, for the INSTRUCTION_SET that the build names.
#include "small_call.h"

const Solvers INSTRUCTION_SET::solvers = {
    .fit_points = fit_points,
    .minimise_points = minimise_points,
    .fit_points_by_qr = fit_points_by_qr,
    .fit_small = fit_small,
    .minimise_small = minimise_small,
};
