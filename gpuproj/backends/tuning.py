"""The thresholds that affect speed alone, in a record for each kind of device. None of them affects a certificate."""

from __future__ import annotations

from typing import NamedTuple


class Tuning(NamedTuple):
    """Where one way of working overtakes another on a device. `bench.scaling` measures the CPU's."""

    # Which cones are solved a point at a time.
    per_point_generators: int
    """Up to this many, pivoting a point at a time beats factoring whole faces."""
    hard_per_point_generators: int
    """The same for a batch in a cone whose spectrum is poor, where the faces would not settle."""
    per_point_rows: int
    """A face has no more generators than A has rows, so with this few rows a wide cone is quick to pivot on too."""
    wide_ratio: float
    """With more generators a row than this, G is too singular for the methods that factor it."""
    pivoting_gram_generators: int
    """Beyond this many, G takes too much memory for the per-point solver, which then computes its rows as needed."""
    lane_generators: int
    """Up to this many, a lane for each point beats pivots. The kernels have room for 24, or on a GPU for 12."""
    lane_points: int
    """With fewer, most lanes would be idle, and the inverse that they share would not be repaid."""
    whole_face_generators: int
    """From this many, it pays to see whether all can enter at once even for x >= 0, where few usually do."""

    # Which cones are solved on a part of the generators at a time.
    working_set_generators: int
    """Up to this many, pivoting on all of them takes no longer than the rounds do."""
    working_set_entries: float
    """With fewer entries in A, the set-up of the rounds outweighs their products, so pivoting is tried before them."""
    generators_per_working_set: int
    """With a point for every so many generators, their rounds read A for as long as forming G would take."""
    very_wide_ratio: float
    """A support is no larger than the number of rows. With so many generators a row, a part is therefore small."""

    # Which cones are tall.
    tall_ratio: float
    """With this many rows a generator, points are far shorter in the span of the generators than they are given."""
    tall_rows: int
    """With fewer, a point stays in the nearest cache, and passes over it cost little beside its pivots."""
    reduction_generators: int
    """With fewer, writing `point` and `polar` takes longer than those passes, so they are best done together."""
    reduction_overhead: float
    """Entries of A that could be read in the time that it takes to set up the problem in that span."""
    tall_entries: float
    """From this many, A is no longer in cache, so each pass over it counts, and a copy costs as much as ten."""
    very_tall_ratio: float
    """With this many rows a generator, a step of Newton costs little beside such a pass."""
    one_pass_generators: int
    """Up to this many, the pass that checks A forms G about as quickly as BLAS would."""

    # Which batches are solved by matrix products.
    batch_points: int
    """With fewer points, a matrix product runs little faster than one product a point."""
    batch_generators: int
    """With fewer generators, a point is solved in less time than the steps' bookkeeping takes."""
    batch_work: float
    """Below this value of points * n * n, the set-up of the batched methods outweighs what they save."""
    generators_per_point: int
    """Forming G, or inverting it, repays its cost if there is a point for every so many generators."""

    # What is learnt of G, and what follows from it.
    spectrum_generators: int
    """Up to this many, a large batch repays the eigenvalues of G."""
    spectrum_points_per_generator: float
    """How large that batch must be."""
    well_conditioned: float
    """A condition number of G at which Picard 2 gains a digit in about six steps."""
    nearly_orthogonal: float
    """Above this inverse mean square of the eigenvalues, Picard is done before Picard 2 could have factored G."""
    scout_generators: int
    """With fewer, pivoting costs less than looking for the face first."""
    scout_eigenvalue: float
    """The geometric mean of the eigenvalues above which a few steps of Picard 2 find the face."""
    interior_point_generators: int
    """From this many, interior-point steps find a hard face sooner than pivoting does."""
    trial_points: int
    """In a larger cone with a poor spectrum, Newton's method is tried on so many before it gets a batch."""
    warm_qr_generators: int
    """With fewer, a cold start of the QR method costs little and takes the safest path."""

    # How long a first-order method may run before the next one takes over.
    picard_scout_steps: int
    """Enough to find most of one point's face."""
    picard2_scout_steps: int
    """The same for a batch. Further steps cost more than the Newton steps that they save."""
    part_scout_steps: int
    """The same for one point on a working set's part, where a step costs little beside the factor."""
    picard2_scout_review: int
    """The step at which that short run corrects its shift, so that the rest of it can gain by that."""
    picard2_patience: int
    """Steps for a digit: five times what a well-conditioned G should need."""
    quick_patience: int
    """Steps for a digit, beyond which a run will be long enough to repay a float32 copy of A, or G."""
    picard_patience: int
    """Steps for a digit that a Gaussian cone may need at times. `engine/pace.py` allows more if a factor is dear."""
    sparse_patience: int
    """Steps for a digit where products are cheap and a factor is dear or out of reach."""

    # What working with a sparse or matrix-free A costs, in multiply-adds of a dense product with one vector.
    blas_speedup: float
    """How many times as fast a product of matrices or a factorisation does them."""
    sparse_step_cost: float
    """Of a step, for each nonzero."""
    operator_step_cost: float
    """Of a step with a LinearOperator, for each row and generator. It is a guess, at about that of a filter."""
    step_overhead: float
    """Of the calls that make up a step."""
    scouting_factors: float
    """Picard looks for the face for the time of this many factors. Each that it saves costs about as much."""
    most_factor_cost: float
    """Multiply-adds of BLAS for a sparse factor. About twenty are needed, so a dearer one is not worth the wait."""

    # How work is laid out.
    check_interval: int
    """The most cheap steps to take between looks at their progress. A look makes the host wait for a GPU."""
    chunk_bytes: int
    """The size of the points and coefficients that are worked on at once."""
    per_point_chunks: int
    """The per-point solver passes over its points once, so it takes this many chunks at once to keep cores busy."""
    stack_chunk_bytes: int
    """The size of a chunk's matrices, if each point has its own. Only those of hard points are ever written out."""
    least_chunk_points: int
    """A chunk of a large dense cone has about this many points whatever their size, so that A is read less often."""
    one_by_one_generators: int
    """From this many, one face fills the device, so faces are factored singly and not as a batch."""
    factor_bytes: int
    """The size of the factors in such a batch. With none, interior-point steps take one point at a time."""
    launch_work: float
    """Multiply-adds in one launch. Ctrl-C, a progress bar and a display's watchdog get through only between two."""
    filling_points: int
    """With a block for each, this many points fill the device."""
    shared_pass_entries: float
    """From this many in A, a pass of the QR method over it repays a launch of its own that fills the device."""
    worth_moving: float
    """The entries of A times points from which a job repays the launches and waits of this device."""
    work_per_byte: float
    """Multiply-adds that the CPU does in the time that a byte takes to reach this device, or to come back."""


CPU_TUNING = Tuning(
    per_point_generators=512,
    hard_per_point_generators=512,
    per_point_rows=1024,
    wide_ratio=1.5,
    pivoting_gram_generators=4096,
    lane_generators=24,
    lane_points=8,
    whole_face_generators=16,
    working_set_generators=512,
    working_set_entries=3e5,
    generators_per_working_set=50,
    very_wide_ratio=4,
    tall_ratio=4,
    tall_rows=400,
    reduction_generators=32,
    reduction_overhead=4e6,
    tall_entries=5e5,
    very_tall_ratio=50,
    one_pass_generators=128,
    batch_points=32,
    batch_generators=48,
    batch_work=3e6,
    generators_per_point=16,
    spectrum_generators=2048,
    spectrum_points_per_generator=0.5,
    well_conditioned=30,
    nearly_orthogonal=0.8,
    scout_generators=100,
    scout_eigenvalue=0.06,
    interior_point_generators=800,
    trial_points=0,
    warm_qr_generators=200,
    picard_scout_steps=12,
    picard2_scout_steps=20,
    part_scout_steps=60,
    picard2_scout_review=8,
    picard2_patience=30,
    quick_patience=4,
    picard_patience=20,
    sparse_patience=300,
    blas_speedup=12,
    sparse_step_cost=6,
    operator_step_cost=50,
    step_overhead=1e5,
    scouting_factors=4,
    most_factor_cost=1e12,
    check_interval=1,
    chunk_bytes=1 << 21,  # a step's arrays then stay in cache
    per_point_chunks=8,
    stack_chunk_bytes=1 << 26,
    least_chunk_points=256,
    one_by_one_generators=500,
    factor_bytes=0,
    launch_work=float("inf"),  # the kernels run on other threads, and stop when they are told to
    filling_points=1,
    shared_pass_entries=float("inf"),
    worth_moving=float("inf"),  # a job never leaves a GPU for speed
    work_per_byte=float("inf"),
)

# These are estimates, since no GPU has been timed. The rest are the CPU's until one is.
GPU_TUNING = CPU_TUNING._replace(
    per_point_generators=128,
    per_point_rows=256,
    lane_generators=12,
    lane_points=1,
    whole_face_generators=64,  # each row of that look waits at a barrier
    working_set_generators=2048,
    interior_point_generators=256,
    trial_points=4,
    most_factor_cost=0,  # cupyx has no sparse factor
    check_interval=12,
    chunk_bytes=1 << 26,
    per_point_chunks=1,
    stack_chunk_bytes=1 << 28,
    least_chunk_points=1,
    one_by_one_generators=2048,
    factor_bytes=1 << 30,
    launch_work=2**35,
    filling_points=128,
    shared_pass_entries=256 * 256,
    worth_moving=2e7,
    work_per_byte=10,
)

SMALL_CALL_ENTRIES = 512 * 512
"""Up to this many entries of A, one point on the CPU is solved in a single compiled call."""
KEPT_SMALL_CALL_ENTRIES = 80 * 80
"""The same for a `Cone`. Beyond this, its own Gram matrix is the greater saving."""
SMALL_BATCH_ENTRIES = 200_000
"""Up to this many entries of A times points, that call takes less time than setting up the route."""
SMALL_DUAL_ROWS = 512
"""With constraints, it takes up to this many rows of C and generators. It works on all of them, broken or not."""
SMALL_STACK_ENTRIES = 20_000_000
"""It takes a stack with constraints up to this many entries, beyond which Ctrl-C would have to wait."""
