"""Formula terms and subsets against a float64, three-valued reference, in which NaN means unknown."""

import operator

import numpy as np
import pandas as pd
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxpl
from jaxpl.design._survey_design import sample_of
from jaxpl.formula._build import build

ROWS = 48
_generator = np.random.default_rng(0)


def _with_gaps(values):
    return np.where(_generator.random(ROWS) < 0.15, np.nan, values)


NUMBERS = {
    "tiny": (_generator.integers(-120, 120, ROWS).astype(float), "int8"),
    "unsigned": (_generator.integers(0, 250, ROWS).astype(float), "uint8"),
    "large": (_generator.integers(10**6, 10**7, ROWS).astype(float), "int64"),
    "flag": (_generator.integers(2, size=ROWS).astype(float), "bool"),
    "count": (_with_gaps(_generator.integers(4, size=ROWS)), "Int16"),
    "answer": (_with_gaps(_generator.integers(2, size=ROWS)), "boolean"),
    "single": (_with_gaps(_generator.integers(-9, 9, ROWS) / 4), "float32"),
}
CODES, LEVELS = _with_gaps(_generator.integers(3, size=ROWS)), ["low", "mid", "high"]
RANK = pd.Categorical.from_codes(np.nan_to_num(CODES, nan=-1).astype(int), LEVELS)
FRAME = pd.DataFrame({name: pd.Series(values).astype(dtype) for name, (values, dtype) in NUMBERS.items()}).assign(
    rank=RANK, word=RANK.astype(object), g=np.arange(ROWS) // 4, y=_generator.normal(size=ROWS)
)
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
COMPARISONS = {"<": operator.lt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}


def known(result, *operands):
    return np.where(np.isnan(sum(operands)), np.nan, result)


def both(first, second):
    return np.where((first == 0) | (second == 0), 0, known(1, first, second))


def joined(functions, first, second):
    """Strategies give an expression as its text and its reference values."""
    return st.builds(
        lambda sign, a, b: (f"({a[0]} {sign} {b[0]})", functions[sign](a[1], b[1])),
        st.sampled_from(list(functions)),
        first,
        second,
    )


columns = st.sampled_from([(name, values) for name, (values, _) in NUMBERS.items()])
constants = st.sampled_from([(str(number), np.full(ROWS, number, float)) for number in (1, 2, 100, 0.5)])
powers = st.builds(
    lambda a, p: (f"((abs({a[0]}) + 1) ** {p})", (abs(a[1]) + 1) ** p), columns, st.sampled_from([3, -1])
)
numbers = st.recursive(columns | powers, lambda inner: joined(ARITHMETIC, inner, inner | constants), max_leaves=4)
comparisons = joined(
    {k: lambda a, b, f=f: known(f(a, b), a, b) for k, f in COMPARISONS.items()}, numbers, columns | constants
)
memberships = st.sampled_from(
    [
        *((f"({name} == 'mid')", known(CODES == 1, CODES)) for name in ("rank", "word")),
        *((f"({name} != 'low')", known(CODES != 0, CODES)) for name in ("rank", "word")),
        *((f"({name} not in ['low', 'high'])", known(CODES == 1, CODES)) for name in ("rank", "word")),
        ("(count not in [0, 3])", known(~np.isin(NUMBERS["count"][0], [0, 3]), NUMBERS["count"][0])),
        *((name, NUMBERS[name][0]) for name in ("flag", "answer")),
    ]
)
LOGIC = dict.fromkeys(["&", "and"], both) | dict.fromkeys(["|", "or"], lambda a, b: 1 - both(1 - a, 1 - b))
conditions = st.recursive(
    comparisons | memberships,
    lambda inner: (
        joined(LOGIC, inner, inner)
        | st.builds(lambda sign, a: (f"({sign}{a[0]})", 1 - a[1]), st.sampled_from(["~", "not "]), inner)
    ),
    max_leaves=4,
)


@given(numbers | conditions | joined(ARITHMETIC, conditions, conditions))
@settings(max_examples=300)
def test_a_term_has_the_reference_values_in_the_rows_where_it_is_known(expression):
    text, expected = expression
    assume(np.nanmax(np.abs(expected), initial=0) > 0)
    matrices = build(f"y ~ 0 + I({text}) + (1 | g)", FRAME, np.ones(ROWS, bool)).matrices
    np.testing.assert_array_equal(matrices.rows, np.flatnonzero(~np.isnan(expected)))
    np.testing.assert_allclose(matrices.x[:, 0], expected[matrices.rows], rtol=1e-12)


@given(conditions)
@settings(max_examples=300)
def test_a_subset_keeps_the_rows_where_its_condition_is_known_to_hold(expression):
    text, expected = expression
    assume((expected == 1).any())
    np.testing.assert_array_equal(sample_of(jaxpl.SurveyDesign(FRAME, "g").subset(text)).domain, expected == 1)
