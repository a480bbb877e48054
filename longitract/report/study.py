"""The part of the report that compares people."""

from collections.abc import Mapping
from typing import Any

from longitract.report import findings
from longitract.report.page import StudySection
from longitract.report.pictures import Picture, picture
from longitract.report.stats_figures_groups import group_figure, sensitivity_figure, time_figure
from longitract.report.style import metric_name
from longitract.stats.analysis import Analysis


def study_section(record: Mapping[str, Any], analysis: Analysis | None) -> StudySection:
    """Word the group findings and draw their figures."""
    if analysis is None:
        return StudySection(record)
    cases, controls = analysis.parameters["cases"], analysis.parameters["control"]
    metrics = analysis.parameters["metrics"]
    worded = findings.group_findings(analysis.group, cases, controls)
    worded += findings.time_findings(analysis.time)
    main = findings.MAIN_METRIC if findings.MAIN_METRIC in metrics else metrics[0]
    shown = list(dict.fromkeys([main, *(finding.metric for finding in worded)]))
    tests = analysis.tract_tests[analysis.tract_tests["metric"].isin(shown)]
    return StudySection(
        record,
        worded,
        {"groups": _group_pictures(analysis, shown)},
        tests.assign(metric=tests["metric"].map(metric_name)).to_dict("records"),
    )


def _group_pictures(analysis: Analysis, metrics: list[str]) -> list[Picture]:
    names = {"control": analysis.parameters["control"], "cases": analysis.parameters["cases"]}
    time, pictures = analysis.time[analysis.time["p"].notna()], []
    for metric in metrics:
        name, tests = metric_name(metric), set(time.loc[time["metric"] == metric, "test"])
        if analysis.group.loc[analysis.group["metric"] == metric, "p"].notna().any():
            figure = group_figure(analysis.group, metric, **names)
            pictures.append(picture(figure, f"{name} in each group, with one value per person."))
        if tests:
            test = "group_by_time" if "group_by_time" in tests else "paired"
            figure = time_figure(analysis.time, metric, test=test)
            pictures.append(picture(figure, f"Change in {name} since the first visit."))
    if pictures and len(analysis.sensitivity):
        caption = "FA-FFDD beside plain FA and the flux alone, on the same aligned nodes."
        pictures.append(picture(sensitivity_figure(analysis.sensitivity), caption))
    return pictures
