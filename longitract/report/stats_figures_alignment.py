"""Figures of what an alignment did."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from longitract.core.arrays import Array
from longitract.profiles.marching import Matching
from longitract.report.stats_figures import draw_band, metric_label
from longitract.report.style import CASE, CONTROL, NEUTRAL, literal, new_figure

_LINK_EVERY = 4


def matching_figure(
    matching: Matching,
    first: Array,
    second: Array,
    metric: str,
    *,
    names: tuple[str, str] = ("first", "second"),
) -> Figure:
    """The dissimilarity map with its path, beside the two profiles with matched nodes joined."""
    figure, ((plane, profiles),) = new_figure(1, 2, row_inches=3.6, width_ratios=(1, 1.3))
    extent = (0, len(first) - 1, 0, len(second) - 1)
    image = plane.imshow(matching.cost.T, origin="lower", extent=extent, aspect="auto")
    figure.colorbar(image, ax=plane, label="Dissimilarity F").ax.tick_params(labelsize=8)
    plane.plot(extent[:2], extent[2:], color="white", lw=0.8, ls=":")
    plane.plot(matching.first, matching.second, color="white", lw=1.6)
    plane.set(xlabel=literal(f"Node of {names[0]}"), ylabel=literal(f"Node of {names[1]}"))

    nodes = np.arange(0, len(first), _LINK_EVERY)
    partners = matching.second_at(nodes)
    ends = [first[nodes], np.interp(partners, np.arange(len(second)), second)]
    profiles.plot([nodes, partners], ends, color=NEUTRAL, lw=0.6)
    for values, name, colour in zip((first, second), names, (CONTROL, CASE), strict=True):
        profiles.plot(values, color=colour, label=literal(name))
    profiles.set(xlabel="Node", ylabel=metric_label(metric, pd.Series(first)))
    profiles.legend(fontsize=8, frameon=False)
    return figure


def realignment_figure(difference: pd.DataFrame, tract: str) -> Figure:
    """A tract's mean and SD before and after alignment, and the means' percentage difference."""
    rows = difference[difference["tractID"] == tract]
    figure, ((top,), (bottom,)) = new_figure(2, sharex=True, height_ratios=(2, 1))
    x = rows["nodeID"].to_numpy()
    for when, colour in (("before", CASE), ("after", CONTROL)):
        draw_band(top, x, rows[f"mean_{when}"], rows[f"sd_{when}"], colour, f"{when} alignment")
    top.set_title(literal(f"{tract}: mean and SD"), size=10)
    top.set(ylabel=metric_label(rows["metric"].iloc[0], rows["mean_after"]))
    top.legend(fontsize=8, frameon=False)
    bottom.plot(x, rows["percent_difference"], color=NEUTRAL)
    bottom.set(xlabel="Aligned node", ylabel="Difference of\nthe means (%)")
    return figure
