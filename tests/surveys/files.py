"""The made-up surveys in the formats in which the agencies publish theirs."""

import json

import pandas as pd
import pyreadstat

from tests import samples

R = json.loads((samples.DATA / "survey_values.json").read_text())
DHS_LABELS = {
    "mv024": {1: "north", 2: "centre", 3: "south"},
    "mv025": {1: "urban", 2: "rural"},
    "mv106": {0: "no education", 1: "primary", 2: "secondary", 3: "higher"},
    "mv201": {98: "don't know"},
    "mv714": {0: "no", 1: "yes"},
}


def write(folder):
    pupils = samples.read("survey_pisa")
    schools = pupils[["CNT", "CNTSCHID", "W_SCHGRNRABWT"]].drop_duplicates()
    pyreadstat.write_sav(pupils.drop(columns="W_SCHGRNRABWT"), str(folder / "students.sav"))
    pyreadstat.write_sav(schools.assign(SCHSIZE=100.0 + schools["CNTSCHID"] ** 2), str(folder / "schools.sav"))
    omitted = {"BSBGHER": [999999]}
    pyreadstat.write_sav(samples.read("survey_timss"), str(folder / "bsgnzlm8.sav"), missing_ranges=omitted)
    men = samples.read("survey_dhs").astype(dict.fromkeys(["mv012", "mv133", *DHS_LABELS], "int8"))
    men.to_stata(folder / "ZZMR61FL.DTA", write_index=False, value_labels=DHS_LABELS)
    people = samples.read("survey_nhanes").astype(float)
    pyreadstat.write_xport(people, str(folder / "DEMO_G.xpt"), file_format_version=5)
    examined = people.loc[people["WTMEC2YR"] > 0, ["SEQN"]].assign(
        BMXBMI=lambda d: 25 + d["SEQN"] % 7 + people["RIDAGEYR"] / 20
    )
    pyreadstat.write_xport(examined[::-1], str(folder / "BMX_G.xpt"), file_format_version=5)
    counts = {"stratum": range(1, 8), "clusters": range(400, 1100, 100), "households_per_cluster": range(90, 160, 10)}
    pd.DataFrame(counts).assign(selected_per_cluster=25).to_csv(folder / "frame_counts.csv", index=False)
