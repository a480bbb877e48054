"""Whether groups differ in their registration discrepancy."""

from itertools import combinations

import numpy as np
import pandas as pd

ETA_TEST_COLUMNS = (
    "method",
    "control",
    "case",
    "n_control",
    "n_case",
    "median_control",
    "median_case",
    "U",
    "p",
)


def eta_tests(eta: pd.DataFrame, *, control: str | None = None) -> pd.DataFrame:
    """Two-sided Mann-Whitney tests of eta between groups, for each pairwise method.

    `eta` has a row for each subject and method, with `group`, `method` and `eta_mm`. Each group is
    compared with `control`, or with every other group if there is none. `U` is the case group's.
    Transitive eta is rounding error, and is not tested.
    """
    from scipy.stats import mannwhitneyu

    usable = eta["eta_mm"].notna() & (eta["group"].fillna("") != "")
    rows = []
    for method, own in eta[usable & (eta["method"] != "transitive")].groupby("method", sort=False):
        groups = {name: values.to_numpy(float) for name, values in own.groupby("group")["eta_mm"]}
        pairs = [(control, name) for name in groups if name != control and control in groups]
        for first, second in combinations(groups, 2) if control is None else pairs:
            controls, cases = groups[first], groups[second]
            test = mannwhitneyu(cases, controls)
            sizes, medians = (len(controls), len(cases)), (np.median(controls), np.median(cases))
            rows.append((method, first, second, *sizes, *medians, test.statistic, test.pvalue))
    return pd.DataFrame(rows, columns=ETA_TEST_COLUMNS)
