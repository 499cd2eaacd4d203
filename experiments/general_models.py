"""Bias and coverage for three-level, crossed and twin models under informative sampling."""

import numpy as np
import pandas as pd
from scipy import sparse

import jaxpl
from experiments.harness import Study, bias_and_coverage
from jaxpl import simulate

KINSHIP = np.where(np.arange(4000) % 2 == 0, 1, 0.5)


def _rows(generator: np.random.Generator, effects: np.ndarray, **labels: np.ndarray) -> pd.DataFrame:
    """y = x + effects + a unit error."""
    x, error = generator.normal(size=(2, len(effects)))
    return pd.DataFrame({"row": np.arange(len(x)), "x": x, "y": x + effects + error, **labels})


def three_level(generator: np.random.Generator):
    """200 of 400 districts; 2 or 4 of 6 schools by the district's effect; 2 or 5 of 8 pupils by the school's."""
    row = np.arange(400 * 6 * 8)
    district, school = row // 48, row // 8
    outer, inner = generator.normal(0, 0.7, 400)[district], generator.normal(0, 1, 2400)[school]
    sizes = {"schools": np.where(outer < 0, 2, 4), "pupils": np.where(inner < 0, 2, 5)}
    people = _rows(generator, outer + inner, district=district, school=school, **sizes)
    return simulate.sample(people, ["district", "school", "row"], [200, "schools", "pupils"], seed=generator)


def crossed(generator: np.random.Generator):
    """400 of 800 schools; 3 or 7 of 10 pupils by the school's effect. Pupils live in any of 600 areas."""
    school, area = np.arange(8000) // 10, generator.integers(600, size=8000)
    own = generator.normal(0, 1, 800)[school]
    people = _rows(
        generator, own + generator.normal(0, 0.7, 600)[area], school=school, area=area, pupils=np.where(own < 0, 3, 7)
    )
    return simulate.sample(people, ["school", "row"], [400, "pupils"], seed=generator)


def twins(generator: np.random.Generator):
    """4,000 pairs, half identical. Those whose outcomes differ by over 2 are three times as likely to be drawn."""
    family = np.arange(8000) // 2
    genes = np.sqrt(KINSHIP[family]) * generator.normal(size=4000)[family] + np.sqrt(
        1 - KINSHIP[family]
    ) * generator.normal(size=8000)
    people = _rows(generator, np.sqrt(2) * genes + generator.normal(size=4000)[family], family=family)
    chance = np.where(np.abs(np.diff(people["y"])[::2]) > 2, 0.75, 0.25)
    people = people.assign(chance=chance[family])[(generator.random(4000) < chance)[family]]
    return jaxpl.SurveyDesign(people, "family", probs="chance", joint="independent")


def _related():
    between = np.column_stack([KINSHIP, np.zeros(4000)]).ravel()[:-1]
    return sparse.diags_array([between, np.ones(8000), between], offsets=[-1, 0, 1]), range(8000)


# How to draw a sample, the random terms, the truth, and further options.
MODELS = {
    "three_level": (three_level, "(1 | district/school)", [0, 1, 0.49, 1, 1], {}),
    "crossed": (crossed, "(1 | school) + (1 | area)", [0, 1, 1, 0.49, 1], {}),
    "twins": (twins, "(1 | family) + (1 | row)", [0, 1, 1, 2, 1], {"relmat": {"row": _related()}}),
}


def measures(model: str, numbers: range) -> pd.DataFrame:
    draw, terms, truth, options = MODELS[model]
    designs = (draw(np.random.default_rng([6, number])) for number in numbers)
    return bias_and_coverage(simulate.study(f"y ~ x + {terms}", designs, truth=truth, **options), model=model)


def main() -> None:
    study = Study("general_models", __doc__, replicates=500)
    study.save(study.each(MODELS, measures))


if __name__ == "__main__":
    main()
