"""False alarms at a nominal 5%, on simulated people and on real controls with shuffled labels.

Run with `python -m Testing.benchmarks.statistics_errors [PART ...]`; the parts are in PARTS.
No seed here was used to choose a setting. The real controls did inform the form of the tail.
"""

import sys
from collections import defaultdict

import numpy as np

from longitract.io.tables import read_node_table, read_subjects
from Testing.benchmarks.measure import DATA, print_table
from Testing.stats.simulations import cohort, flagged, shuffled, study

FIRST_SEED = 100_000
METRICS = ["fa_ffdd", "fa", "md", "ad", "rd", "ffd"]
LEAD = METRICS[:1]
PERMUTATIONS = 999


def tally(analyses):
    """Print each rate with its standard error between studies, whose cases are not independent."""
    outcomes = defaultdict(list)
    for analysis in analyses:
        for name, flags in alarms(analysis):
            if len(flags):
                outcomes[name].append((flags.sum(), len(flags)))
    rows = []
    for name, pairs in outcomes.items():
        hits, cases = np.transpose(pairs)
        rate = hits.sum() / cases.sum()
        error = np.sqrt(((hits - rate * cases) ** 2).sum()) / cases.sum()
        rows.append([name, cases.sum(), f"{rate:.1%} ± {error:.1%}"])
    print_table(["Test", "Cases", "Flagged"], rows)


def alarms(analysis):
    summary, group, time = analysis.summary, analysis.group, analysis.time
    new = summary[summary["group"] == "case"]
    for (kind, metric), rows in new.groupby(["kind", "metric"], sort=False):
        yield f"new person, {kind}, {metric}", flagged(rows)
    for metric, rows in summary[summary["group"] == "control"].groupby("metric", sort=False):
        yield f"left-out control, {metric}", flagged(rows)
    yield "new person, any p_fwe", flagged(new, by=["subjectID"])
    yield "new person, any p_person", flagged(new, "p_person", by=["subjectID"])
    lead = group[group["metric"] == analysis.parameters["metrics"][0]]
    for p in ("p_fwe", "p_fdr"):
        yield f"groups, {p}", flagged(lead, p, by=["tractID"])
    either = lead.assign(p=lead[["p_fwe", "p_fdr"]].min(axis=1))
    yield "groups, either", flagged(either, "p", by=["tractID"])
    for test, rows in time.groupby("test"):
        yield f"{test}, p_fwe", flagged(rows, by=["tractID", "metric", "group", "sessionID"])


def simulated(title, studies, controls, cases, *, offset, align="fmm", metrics=METRICS, **options):
    print(f"{title}: {studies} studies of 7 tracts, {controls} controls and {cases} others\n")
    tables = (
        cohort(controls + cases, seed=FIRST_SEED + offset + seed, tracts=7, **options)
        for seed in range(studies)
    )
    settings = {"align": align, "metrics": metrics, "permutations": PERMUTATIONS}
    tally(study(nodes, controls, **settings) for nodes in tables)


def sarica(align, metrics, shuffles=26):
    folder = DATA / "profiles" / "sarica2017-als"
    nodes, subjects = (
        read_node_table(folder / "nodes.csv.gz"),
        read_subjects(folder / "subjects.csv"),
    )
    healthy = nodes[nodes["subjectID"].isin(subjects["subjectID"][subjects["class"] == "CTRL"])]
    print(f"Sarica's 24 controls, {align}: {shuffles} shuffles of 20 tracts, 17 against 7\n")
    settings = {"align": align, "metrics": metrics, "permutations": PERMUTATIONS}
    tally(shuffled(healthy, 17, seed=FIRST_SEED + seed, **settings) for seed in range(shuffles))


PARTS = {
    "fmm": lambda: simulated("Fast marching", 72, 17, 13, offset=0),
    "sarica-fmm": lambda: sarica("fmm", ["fa", "md"]),
    "joint": lambda: simulated("Three visits, joint", 24, 8, 22, offset=2000, visits=3),
    "shift": lambda: simulated("Shift", 72, 17, 13, offset=1000, align="shift", metrics=LEAD),
    "sarica-shift": lambda: sarica("shift", ["fa", "md"]),
    "per-visit": lambda: simulated(
        "Two visits, tracked apart", 12, 8, 12, offset=3000, metrics=LEAD, visits=2, joint=False
    ),
    "five": lambda: simulated("Five controls", 20, 5, 13, offset=4000, metrics=LEAD),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
