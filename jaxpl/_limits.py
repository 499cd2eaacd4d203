"""Sizes past which jaxpl refuses at once instead of exhausting time or memory."""

from jaxpl._errors import LimitError

FIXED_COLUMNS = 1_000
RANDOM_COLUMNS = 30
RANDOM_PREDICTORS = 4
DISPERSION_COLUMNS = 100
UNSTRUCTURED_LEVELS = 20
GROUPING_FACTORS = 8
CROSSED_UNITS = 5
FORMULA_LENGTH = 20_000
FORMULA_NESTING = 20
REPLICATES = 100_000
REPLICATE_FRAME_CELLS = 500_000_000
DOMAINS = 5_000
DOMAIN_CELLS = 2_000_000_000
DESCRIBED_LEVELS = 200
MARGINS = 2_000
COPIED_ROWS = 20_000_000
LINKED_EFFECTS = 15_000
NODES_IN_TWO_DIMENSIONS = 128
CORRELATED_ROWS = 3_000
DEFAULT_MAX_PAIRS = 10_000_000_000


def check_limit(count: int, limit: int, what: str, advice: str = "") -> None:
    if count > limit:
        raise LimitError(f"{what}: {count:,}, and the limit is {limit:,}. {advice}".rstrip())
