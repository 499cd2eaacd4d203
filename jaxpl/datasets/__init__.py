"""Real survey samples that come with the package."""

from importlib import resources

import pandas as pd

__all__ = ["apiclus1", "apiclus2", "pisa_nz"]


def _load(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")


def pisa_nz() -> pd.DataFrame:
    """PISA 2012 mathematics in New Zealand: 4,291 pupils in 177 schools.

    Source: OECD, as `pisamaths` in Thomas Lumley's R package mitools.

    SCHOOLID, STIDSTD: school and pupil. STRATUM: the sampling stratum. STRATUM3: the same, with the
    one-school stratum NZL0102 merged into NZL0202. W_FSCHWT: school weight. condwt: the pupil's weight within
    the school. W_FSTUWT: their product. PV1MATH to PV5MATH: plausible values of the score. ST04Q01: gender.
    MATHEFF: mathematics self-efficacy. OPENPS: openness to problem solving. PCGIRLS: the school's share of
    girls. SMRATIO: its pupils per mathematics teacher.
    """
    return _load("pisa_nz")


def apiclus1() -> pd.DataFrame:
    """Academic Performance Index: all 183 schools in a sample of 15 Californian school districts.

    Source: California Department of Education, as sampled for R's survey package.

    dnum, snum: district and school. pw: weight. fpc: districts in the population. api00, api99: the index in
    2000 and 1999. stype: school type. ell, meals, mobility: percentages of English learners, of pupils with
    subsidised meals, and of pupils in their first year at the school.
    """
    return _load("apiclus1")


def apiclus2() -> pd.DataFrame:
    """Academic Performance Index: up to 5 schools in each of 40 Californian school districts.

    Source and columns are those of `apiclus1`, with the population sizes fpc1 (districts) and fpc2 (schools).
    """
    return _load("apiclus2")
