"""The constants that trade accuracy against time, or one way to sum against another. None changes the method."""

# Accuracy. A shortcut may move an estimate by this many standard errors, were they as small as independent rows',
TOLERATED_SHIFT = 3e-4
FEWEST_ROWS_FOR_ERRORS = 10_000  # and as if there were at least so many rows.
TOLERATED_IN_INFORMATION = 3e-4  # As a share of its diagonal.
TOLERATED_IN_REPLICATES = 5e-4  # Unfinished searches may change a replicate error by this share.
TOLERATED_IN_A_PAIR = 1e-7  # Between the series and its coarse form, which is a hundred times further out.
WARNED_SHIFT = 0.01  # In standard errors. Where no finer quadrature is left, a larger one gets a warning,
WARNED_IN_INFORMATION = 0.015  # and so does this.
FAR_OFF = 300  # An error of so many tolerances makes a shortcut skip its next size.
SMALL_SAMPLE_ROWS = 3000  # Up to here, digits beyond what the estimates need cost next to nothing.
STRICTER_IF_SMALL = 1e3  # So an interpolation must be this much closer.

# The search. Its tolerance is on the remaining step, in the metric of one observation's information.
CHEAP_TOLERANCE = 1e-8  # Where a step costs next to nothing.
DEAR_TOLERANCE = 1e-6  # A thousandth of a standard error even with a million rows.
PILOT_TOLERANCE = 3e-4  # The first fit only chooses the weight of the differences.
EVALUATIONS_PER_CHECK = 25  # Larger variances need more nodes, so a search stops this often to refine its sums.
GAINED_BY_LAST_STEP = 15  # A replicate takes its last step unchecked, and may stop so much further out.

# Integrals. There are few sizes, so that the next model finds its kernels compiled.
SERIES_TERMS = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512)
TERMS_AS_DEAR_AS_A_LADDER = 256  # Beyond so many, Gauss-Hermite nodes centred on each pair are quicker.
# With one shared effect only the nodes near 0 cost anything, and their number grows as the root of the length.
SERIES_TERMS_IF_SHARED = (*SERIES_TERMS, 768, 1024, 1536, 2048, 3072, 4096, 6144, 8192)
TERMS_BESIDE_A_RULE = 64  # The rule takes the pairs on which these have not settled.
NODES_PER_TERM = 2  # N terms are then as accurate as a rule of 2N nodes.
NODES_PER_TERM_IF_SHARP = 8  # A sharp row's coefficients then settle its pairs with all but other sharp rows.
LADDER_NODES = (8, 12, 24)  # Of the first Gauss-Hermite rule. Each pair then gets as many as it needs.
TRAPEZOID_NODES = (32, 48, 64, 96, 128, 192, 256, 384)
SIZE_FOR_RESEARCH = 64  # The fewest terms or nodes in `pair_arrays`, whose outcome may be changed.
# The information takes higher derivatives than the score, so it has a check of its own beyond these variances.
WIDE_VARIANCE = 1.5
WIDE_VARIANCE_FOR_A_LADDER = 12
# With random intercepts in several predictors, an axis gets a base, and so many more nodes per unit of sharp variance.
PRODUCT_NODES = (3.5, 9)
WIDENED_FOR_A_PRODUCT = 1.5  # The variances at the start, which are usually too small.
WIDE_VARIANCE_FOR_A_PRODUCT = 4
MOST_PRODUCT_NODES = 40_000
MOST_PRODUCT_TERMS = 1024
CLUSTER_NODES = {  # Of a stagewise fit, by the numbers of random effects at each level. Memory grows with their power.
    (1,): (11, 17, 25, 41, 61, 91, 141, 221, 331, 501),
    (2,): (7, 11, 17, 25, 41, 61),
    (3,): (5, 7, 9, 13, 17),
    (4,): (5, 7, 9, 11),
    (1, 1): (7, 11, 17, 25, 41, 61, 91),
    (1, 2): (7, 11, 17, 25),
    (2, 2): (5, 7, 11, 17),
}

# Row sums.
INTERPOLATION_NODES = (16, 24, 32, 48, 64, 96)
GRID_NODES = (12, 16, 24, 32, 48, 64)  # For a generalised model. Only one with a slope gains by starting below 16.
MOST_CELLS_IN_TABLES = 2**24
# In order of preference: 144 serves most samples with two slopes. A smaller number after a larger is for a Z that has
# no more rows that differ enough, and a polynomial's has still fewer.
LANDMARKS = (64, 96, 144, 128, 192, 160, 256)
LANDMARKS_ON_A_CURVE = (48, 32, 24, 16)
MOST_UNEXPLAINED = 7.5e-4  # Of the landmarks' kernel, over all rows. With more, they seldom pass their check.
LARGEST_FOR_ROW_SUMS = 2e4  # With a variance so many times σ², their squares and products cancel too many digits.
MOST_TERMS_IN_WEIGHTS = 60  # Beyond so many, as with units that are nearly certain, tiles are quicker.
MOST_STATISTICS = 2**25  # Numbers kept for the search,
MOST_TABULATED = 2**27  # and for the rows' landmark functions.
FEWEST_PAIRS_TO_INTERPOLATE = 10**6  # In `pair_arrays`. Below it tiles are quick enough, and exact for any outcome.

# Rough costs of a whole fit in nanoseconds, measured on a CPU. Only their ratios matter.
COST_OF_A_PRODUCT = 0.12
COST_OF_A_GROUP = 33  # For each entry of its own matrices.
COST_OF_A_CELL = 350
COST_OF_ANY_TILES = 2e7
COST_OF_A_ROW_ON_THE_HOST = 300  # To lay out the terms of its weights.
# Of one pass of a generalised model.
COST_OF_AN_INTEGRATED_CELL = 70  # Each ancillary parameter doubles it.
COST_OF_A_GENERALISED_ROW = 200
COST_OF_A_FEATURE = 4  # For each row.
COST_OF_A_GENERALISED_BLOCK = 1000
COST_OF_AN_ENTRY = 5  # Of a table, for each block.
# The same in cells of a tile.
COST_OF_A_CENTRED_PAIR = 16
COST_OF_A_ROWS_SERIES = 14
COST_OF_A_ROWS_PRODUCT_RULE = 60

COMPILER_EFFORT = 2  # XLA's level of optimisation on a CPU, for the kernels that do the work.

# Chunks. A CPU wants one to stay in cache, and an accelerator wants enough work for each launch.
CELLS_PER_CHUNK = 2**16
ROWS_PER_CHUNK = 2**12
VALUES_PER_CHUNK = 2**21
BYTES_PER_CHUNK = 2**28
BYTES_KEPT = 2**29  # Of chunks, between passes.
ACCELERATOR_SCALE = 2**6  # Of chunks. It also stands for how much sooner such a device does their work.
ACCELERATOR_IN_FLIGHT = 2  # One chunk runs while the host launches the next.
MEMORY_IF_UNKNOWN = 2**33
BLOCK_FOR_SERIES = 8  # For classes and schools, blocks of 8 and 16 rows cost nearly the same.
SHARP_PAIRS_AT_A_TIME = 128  # These two grow with a chunk that is larger than a CPU's.
TRAPEZOID_NODES_AT_A_TIME = 2**13
REPLICATES_AT_A_TIME = 16
VALUES_PER_REPLICATE_BATCH = 2**23
MOST_PAIRS_IN_A_WHOLE_FIT = 10_000  # A study's smaller samples are each fitted by one kernel.
SUBSAMPLE_ROWS = 8192  # So many rows usually show a quantile, a start, or that no PSU dominates.


def grown(size: int, error: float) -> int:
    """The least size to try after one that had this error."""
    return 2 * size if error > FAR_OFF else size + 1
