// The per-point solvers, for the INSTRUCTION_SET that the build names.
#include "small_call.h"
#include "small_constrained.h"

const Solvers INSTRUCTION_SET::solvers = {
    .fit_points = fit_points,
    .minimise_points = minimise_points,
    .fit_points_by_qr = fit_points_by_qr,
    .fit_small = fit_small,
    .minimise_small = minimise_small,
    .fit_constrained = solve_constrained<FitObjective>,
    .minimise_constrained = solve_constrained<QuadraticObjective>,
};
