"""How often a test of seven contrasts rejects at the 5% level, with no option.

Each PSU has 16 rows and a random intercept. The tested factor has eight levels, and varies within PSUs or only between
them. Where the hypothesis is false, one level's mean is 0.6 higher.
"""

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study

# The PSUs, their strata, the first one's share of the weight, whether the factor varies within them, and the effect.
SETTINGS = {
    "one PSU of 10%": (100, 1, 0.1, True, 0),
    "one PSU of 10%, false hypothesis": (100, 1, 0.1, True, 0.6),
    "one PSU of 10%, 50 strata": (100, 50, 0.1, True, 0),
    "one PSU of 10%, a factor of PSUs": (100, 1, 0.1, False, 0),
    "20 equal PSUs": (20, 1, 0.05, True, 0),
    "6 equal PSUs": (6, 1, 1 / 6, True, 0),
}


def p_value(setting: str, number: int) -> float:
    count, strata, share, varies_within, effect = SETTINGS[setting]
    generator = np.random.default_rng([34, list(SETTINGS).index(setting), number])
    psu = np.repeat(np.arange(count), 16)
    level = generator.integers(8, size=len(psu)) if varies_within else psu % 8
    y = effect * (level == 7) + 0.5 * generator.normal(size=count)[psu] + generator.normal(size=len(psu))
    weight = 1000 * np.where(psu == 0, share, (1 - share) / (count - 1))
    data = pd.DataFrame({"psu": psu, "stratum": psu % strata, "weight": weight, "level": level, "y": y})
    fit = jaxpl.lmm("y ~ C(level) + (1 | psu)", jaxpl.SurveyDesign(data, "psu", strata="stratum", weights="weight"))
    return fit.wald_test("C(level)").p_value


def rejections(setting: str, numbers: range) -> pd.DataFrame:
    p = np.array([p_value(setting, number) for number in numbers])
    return pd.DataFrame({"setting": [setting], "rejected_percent": 100 * np.mean(p < 0.05), "runs": len(p)})


def main() -> None:
    study = Study("joint_tests", __doc__, replicates=400, quick_replicates=2)
    study.save(study.each(list(SETTINGS)[:1] if study.quick else SETTINGS, rejections))


if __name__ == "__main__":
    main()
