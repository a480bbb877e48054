"""Time and memory of `longitract stats` on 1,000 people by 7 tracts, for one metric.

Run with `python -m Testing.benchmarks.statistics_scale [fmm] [shift]`.
"""

import sys
import tempfile
from pathlib import Path

from longitract.io.tables import write_table
from longitract.phantom.cohort import subject_table
from Testing.benchmarks.measure import LONGITRACT, measure, print_table
from Testing.stats.simulations import cohort

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        write_table(cohort(1000, seed=400_000, tracts=7), folder / "nodes.csv")
        write_table(subject_table(500, 500), folder / "subjects.csv")
        for align in sys.argv[1:] or ("fmm", "shift"):
            cost = measure(
                *(*LONGITRACT, "stats", folder / "nodes.csv", "-o", folder / align),
                *(
                    "--subjects",
                    folder / "subjects.csv",
                    "--group",
                    "group",
                    "--control",
                    "control",
                ),
                *("--metrics", "fa_ffdd", "--align", align),
            )
            rows.append([align, cost.seconds, cost.cpu_seconds, cost.peak_gb])
    print_table(["Alignment", "Seconds", "CPU seconds", "Peak GB"], rows)
