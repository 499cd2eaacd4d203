"""Wrote the survey_*.csv.gz files: made-up data with each survey's real names and quirks."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, special

generator = np.random.default_rng(14)


def clusters(count, low, high):
    cluster = np.repeat(np.arange(count), generator.integers(low, high, count))
    return cluster, generator.normal(size=count)[cluster], generator.normal(size=len(cluster))


def plausible(names, mean):
    return {name: mean + generator.normal(0, 25, len(mean)) for name in names}


def pisa():
    """Two countries whose school numbers restart, a stratum of one school, and replicates that vary within schools."""
    school, effect, ses = clusters(48, 6, 12)
    country, weight = np.where(school < 24, "NZL", "NAM"), generator.uniform(2, 9, 48)[school]
    total = weight * generator.uniform(2, 5, 48)[school] * generator.uniform(1, 1.05, len(school))
    signs = np.tile(linalg.hadamard(32)[1:25], 3)[school // 2, :80] * np.where(school % 2, 1, -1)[:, None]
    fay = total[:, None] * (1 + signs / 2) * generator.uniform(0.99, 1.01, signs.shape)
    mean = 480 + 35 * effect + 30 * ses + generator.normal(0, 70, len(ses))
    columns = {"CNT": country, "CNTSCHID": school % 24 + 1, "STRATUM": np.where(school % 24 == 23, 9, school % 24 // 8)}
    columns |= {"W_SCHGRNRABWT": weight, "W_FSTUWT": total, "ESCS": ses}
    columns |= plausible([f"PV{i}MATH" for i in range(1, 11)], mean)
    return pd.DataFrame(columns | {f"W_FSTURWT{i + 1}": fay[:, i] for i in range(80)})


def timss():
    """Two classes a school, sometimes from two strata of classes; a last zone of one school; unlabelled codes."""
    room, _, ses = clusters(62, 6, 12)
    school, streamed = room // 2, room // 2 % 3 == 0
    columns = {"IDSCHOOL": 5001 + school, "IDCLASS": 500100 + 100 * school + room % 2, "JKZONE": school // 2 + 1}
    columns["JKREP"] = np.where(school == 30, room % 2, school % 2)
    weights = {"WGTFAC1": generator.uniform(2, 9, 31)[school], "WGTADJ1": 1.2, "WGTADJ2": 1.0, "WGTFAC3": 1.0}
    weights |= {"WGTFAC2": np.where(streamed, 1 + 7 * (room % 2), 2.5), "WGTADJ3": generator.uniform(1, 1.3, 62)[room]}
    mean = 480 + generator.normal(0, 45, 31)[school] + 80 * (streamed & (room % 2 == 0)) + 20 * ses
    columns |= weights | {"BSBGHER": np.where(np.arange(len(ses)) % 40, 10 + ses, 999999)}
    frame = pd.DataFrame(
        columns | plausible([f"BSMMAT0{i}" for i in range(1, 6)], mean + generator.normal(0, 60, len(ses)))
    )
    return frame.assign(TOTWGT=frame[list(weights)].prod(axis=1))


def dhs():
    """A men's file: integer weights in millionths, a stratum of one cluster, and 98 for "don't know"."""
    cluster, effect, noise = clusters(61, 4, 14)
    years, age = np.clip(np.round(7 + 2 * effect + 3 * noise), 0, 18), generator.integers(15, 60, len(cluster))
    columns = {"mv001": cluster + 1, "mv005": generator.integers(300_000, 2_500_000, 61)[cluster], "mv012": age}
    columns |= {"mv022": cluster // 10 + 1, "mv024": np.minimum(cluster // 20, 2) + 1, "mv025": cluster // 10 % 2 + 1}
    columns |= {"mv133": years, "mv106": np.digitize(years, [3, 7, 11]), "mv201": np.where(age % 29, age // 12, 98)}
    columns["mv714"] = generator.random(len(age)) < special.expit(-1 + 0.04 * age + 0.8 * effect)
    return pd.DataFrame(columns).astype(int)


def nhanes():
    """PSU numbers restart in each stratum, and some people have no examination weight."""
    psu, effect, noise = clusters(17, 25, 40)
    interview = generator.lognormal(10, 0.3, len(psu))
    columns = {"SEQN": 62161 + np.arange(len(psu)), "SDMVSTRA": 90 + np.minimum(psu // 2, 7)}
    columns |= {"SDMVPSU": np.where(psu == 16, 3, psu % 2 + 1), "RIDAGEYR": generator.integers(0, 80, len(psu))}
    columns |= {"WTINT2YR": interview, "WTMEC2YR": np.where(np.arange(len(psu)) % 15, 1.07 * interview, 0)}
    return pd.DataFrame(columns | {"INDFMPIR": np.where(np.arange(len(psu)) % 11, 2.7 + 0.4 * effect + noise, np.nan)})


if __name__ == "__main__":
    for make in (pisa, timss, dhs, nhanes):
        make().round(3).to_csv(
            Path(__file__).with_name(f"survey_{make.__name__}.csv.gz"),
            index=False,
            compression={"method": "gzip", "mtime": 0},
        )
