"""Carrying results from the aligned nodes back to a person's own."""

import numpy as np
import pandas as pd

from longitract.core.arrays import Array
from longitract.profiles.sampling import sample


def on_own_nodes(rows: pd.DataFrame, nodes: int = 100) -> dict[str, Array]:
    """Each numeric column of one scan's, tract's and metric's rows at the scan's nodes 0, 1, ...

    `rows` come from a table with `source_node`. A node that no aligned node covers is NaN.
    """
    placed = rows.dropna(subset="source_node").sort_values("source_node").select_dtypes("number")
    if placed.empty:
        return {name: np.full(nodes, np.nan) for name in placed}
    order = np.arange(len(placed))
    at = np.interp(np.arange(nodes), placed["source_node"], order, left=np.nan, right=np.nan)
    return {name: sample(placed[name].to_numpy(float)[None], at[None])[0] for name in placed}
