// The fused steps and the other passes over memory, for the INSTRUCTION_SET that the build names.
#include "faces.h"
#include "products.h"
#include "sparse_factor.h"
#include "steps.h"
#include "tall.h"

namespace {

template <typename Real>
constexpr TypedPasses<Real> TYPED_PASSES = {
    .picard_step = picard_step<Real>,
    .picard2_step = picard2_step<Real>,
    .newton_step = newton_step<Real>,
    .kkt_residual = kkt_residual<Real>,
    .add_gradient = add_gradient<Real, Real>,
    .add_wide_gradient = add_gradient<Real, double>,
    .add_rows = add_rows<Real>,
    .row_dots = row_dots<Real>,
    .add_squares = add_squares<Real>,
    .add_gram = add_gram<Real>,
};

}  // namespace

const Passes INSTRUCTION_SET::passes = {
    .doubles = TYPED_PASSES<double>,
    .singles = TYPED_PASSES<float>,
    .tally = tally_points,
    .reduce_points = reduce_points,
    .solve_faces = solve_faces,
    .factor_lower = factor_lower,
    .substitute = substitute,
    .are_definite = are_definite,
    .short_csr_products = csr_products<int>,
    .long_csr_products = csr_products<index_t>,
    .diagonal_products = diagonal_products,
    .solve_tridiagonal = solve_tridiagonal,
    .factor_sparse = factor_sparse,
    .solve_sparse = solve_sparse,
};
