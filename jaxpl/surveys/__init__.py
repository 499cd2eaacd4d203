"""Designs straight from the files of PISA, TIMSS and PIRLS, the DHS, and NHANES.

Each function takes a path or a data frame, with names in any letter case, and returns a `SurveyDesign`. Print it to see
every choice made. A file's other columns are read when a formula or a query names them. All take these keywords:

cluster_share: if the file lacks the stages' weights, how to split the total. Only some fits need it: see
    `SurveyDesign.from_final_weights`. A list gives a dictionary of designs, for a sensitivity analysis.
merge: a file of schools or of pupils, or for NHANES other components: a path or a frame, or a list of them.
ids, strata, weights, conditional, joint, lonely_psu: as in `SurveyDesign`, in place of the survey's own.
    `strata=False` means none. Strata with one PSU are by default centred on the overall mean (`"adjust"`).
weight: another total weight.
replicates: False for none, or your own `ReplicateWeights`.
plausible_values: further stems, as `{name: columns}`.
columns: columns or stems to read at once, which saves a second pass through a large file.
text, missing, encoding, delimiter, decimal, sheet, labels: as in `read_table`.
"""

from jaxpl.surveys._agencies import dhs, nhanes, pisa, timss

__all__ = ["dhs", "nhanes", "pisa", "timss"]
