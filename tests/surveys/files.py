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
MORE_LABELS = {"mv013": {1: "15-34", 2: "35-59"}, "mv190": {1: "poorer", 2: "richer"}, "mv781": {0: "no", 1: "yes"}}
DHS_TITLES = {"mv013": "age group", "mv190": "wealth index", "mv781": "ever been tested for hiv"}


def write(folder):
    pupils = samples.read("survey_pisa")
    schools = pupils[["CNT", "CNTSCHID", "W_SCHGRNRABWT"]].drop_duplicates()
    pyreadstat.write_sav(pupils.drop(columns="W_SCHGRNRABWT"), str(folder / "students.sav"))
    pyreadstat.write_sav(schools.assign(SCHSIZE=100.0 + schools["CNTSCHID"] ** 2), str(folder / "schools.sav"))
    omitted = {"BSBGHER": [999999]}
    pupils = samples.read("survey_timss")
    resources = pupils["BSBGHER"].where(pupils["BSBGHER"] < 99) + pupils["IDSCHOOL"] % 4 - 1
    pupils.assign(ITSEX=1 + pupils.index % 2, BSBGHER=resources).to_csv(folder / "bsgnzlm8.csv", index=False)
    pyreadstat.write_sav(pupils, str(folder / "bsgnzlm8.sav"), missing_ranges=omitted)
    men = samples.read("survey_dhs").astype(dict.fromkeys(["mv012", "mv133", *DHS_LABELS], "int8"))
    men = men.assign(mv013=(men["mv012"] >= 35) + 1, mv190=men.index % 2 + 1, mv781=men["mv714"])
    men.to_stata(
        folder / "ZZMR61FL.DTA", write_index=False, value_labels=DHS_LABELS | MORE_LABELS, variable_labels=DHS_TITLES
    )
    people = samples.read("survey_nhanes").astype(float)
    pyreadstat.write_xport(people, str(folder / "DEMO_G.xpt"), file_format_version=5)
    examined = people.loc[people["WTMEC2YR"] > 0, ["SEQN"]].assign(
        BMXBMI=lambda d: 25 + d["SEQN"] % 7 + people["RIDAGEYR"] / 20
    )
    pyreadstat.write_xport(examined[::-1], str(folder / "BMX_G.xpt"), file_format_version=5)
    counts = {"stratum": range(1, 8), "clusters": range(400, 1100, 100), "households_per_cluster": range(90, 160, 10)}
    pd.DataFrame(counts).assign(selected_per_cluster=25).to_csv(folder / "frame_counts.csv", index=False)
