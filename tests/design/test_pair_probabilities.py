import itertools
from collections import Counter

import numpy as np
import pandas as pd

import jaxpl
from tests import paper


def test_pair_probabilities_match_full_enumeration_of_a_three_stage_population():
    """Strata of 3 and 2 districts, 2 drawn; 2 of a district's 3 schools; 2 of a school's 3 or 2 pupils."""
    population = pd.DataFrame(
        [(d // 3, d, s, p, 3 - d // 3, 3, 3 - s % 2) for d in range(5) for s in range(3) for p in range(3 - s % 2)],
        columns=["stratum", "district", "school", "pupil", "N1", "N2", "N3"],
    )

    def outcomes(rows, levels):
        """Every possible sample of these rows, with its probability."""
        if not levels:
            return [(tuple(rows.index), 1.0)]
        units = [outcomes(part, levels[1:]) for _, part in rows.groupby(levels[0])]
        choices = list(itertools.combinations(units, 2))
        return [(a + b, p * q / len(choices)) for first, second in choices for a, p in first for b, q in second]

    strata = [outcomes(rows, ["district", "school", "pupil"]) for _, rows in population.groupby("stratum")]
    together, alone = Counter(), Counter()
    for rows, chance in itertools.chain(*strata):
        alone.update(dict.fromkeys(rows, chance))
        together.update(dict.fromkeys(itertools.combinations(rows, 2), chance))
    sample = population.loc[list(strata[0][100][0] + strata[1][50][0])].assign(everyone=0)
    design = jaxpl.SurveyDesign(
        sample.assign(y=sample.index), ["district", "school", "pupil"], strata="stratum", fpc=["N1", "N2", "N3"]
    )
    terms = jaxpl.core.pair_terms(paper.pair_arrays("y ~ (1 | everyone)", design).pairs, np.ones(3), 0)
    first, second, weight = (np.asarray(part)[np.asarray(terms.weight) > 0] for part in terms[:3])
    assert len(weight) == 16 * 15 // 2
    expected = [
        together.get((j, k), alone[j] * alone[k])
        for j, k in zip(sample.index[first], sample.index[second], strict=True)
    ]
    np.testing.assert_allclose(1 / weight, expected, rtol=1e-10)
