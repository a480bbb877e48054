"""Figures as text that a self-contained page can hold."""

import base64
import io
from dataclasses import dataclass

from matplotlib.figure import Figure

_DPI = 120


@dataclass(frozen=True)
class Picture:
    """A PNG as a data address, and its caption."""

    source: str
    caption: str


def picture(figure: Figure, caption: str) -> Picture:
    """Draw a figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return Picture("data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode(), caption)
