"""The panel's last sections: checking the result by eye, and the regional comparison."""

from typing import TYPE_CHECKING, Any

import numpy as np

from longitract.slicerui.tables import table_columns
from longitract.slicerui.volumes import is_dwi
from longitract.slicerui.widgets import fill_rows, fit_height, set_ready, stretch_column
from TransitiveRegistrationLib import views
from TransitiveRegistrationLib.registerSection import shown
from TransitiveRegistrationLib.results import TWO_VISIT_VIEWS, VIEWS
from TransitiveRegistrationLib.settings import CHOICES

if TYPE_CHECKING:
    from TransitiveRegistrationLib.widget import TransitiveRegistrationWidget

_TOP_REGIONS = 3
_PAIR_DECIMALS = {"rotation_deg": 2, "shift_mm": 2, "similarity": 4, "eta_mm": 3}


class ResultsSection:
    """The views of a result, its pairs, and the way on to FFDD Profiles."""

    def __init__(self, panel: "TransitiveRegistrationWidget") -> None:
        self._panel, self._logic = panel, panel.logic
        self._ui = ui = panel.ui
        self._views: list[str] = []
        stretch_column(ui.pairsTable, 0)
        for combo in (ui.viewCombo, ui.firstCombo, ui.secondCombo):
            panel.onUserChange(combo, "activated(int)", self.onView)
        ui.pairsMethodCombo.connect("activated(int)", panel.update)
        panel.onUserChange(ui.profilesButton, "clicked()", self.onProfiles)

    def update(self) -> None:
        """Offer what the result allows."""
        ui, results = self._ui, self._logic.results
        self._views = [] if self._logic.registering else results.availableViews()
        _offer(ui.viewCombo, [VIEWS[view] for view in self._views], 0)
        labels = [visit.label for visit in results.visits] if self._views else []
        _offer(ui.firstCombo, labels, 0)
        _offer(ui.secondCombo, labels, len(labels) - 1)
        ui.firstCombo.enabled = ui.secondCombo.enabled = self._view() in TWO_VISIT_VIEWS
        self._showPairs(results.pairs if self._views else None)
        needs = "" if self._views else "register first"
        if not needs and not all(map(is_dwi, results.scans)):
            needs = "diffusion scans only"
        set_ready(ui.profilesButton, needs, text="Measure tracts in FFDD Profiles")

    def showNew(self) -> None:
        """Show a result that has just arrived."""
        self._panel.update()
        self.onView()

    def onView(self) -> None:
        """Put the chosen view in the slices."""
        if view := self._view():
            ui = self._ui
            self._logic.results.show(view, ui.firstCombo.currentIndex, ui.secondCombo.currentIndex)

    def onProfiles(self) -> None:
        """Go on to the second module."""
        with self._panel.registration.status.showing_errors():
            self._logic.sendToProfiles()
        self._panel.registration.showSavedWarnings()

    def stop(self) -> None:
        """Stop the flicker and the sequence."""
        self._logic.results.stopPlaying()

    def _view(self) -> str:
        return self._views[self._ui.viewCombo.currentIndex] if self._views else ""

    def _showPairs(self, table: Any) -> None:
        ui, columns = self._ui, table_columns(table) if table else {}
        methods = list(dict.fromkeys(columns.get("method", [])))
        _offer(ui.pairsMethodCombo, [CHOICES["method"][method] for method in methods], 0)
        rows = [
            [
                f"{columns['from'][row]} \N{RIGHTWARDS ARROW} {columns['to'][row]}",
                *(shown(columns[key][row], places) for key, places in _PAIR_DECIMALS.items()),
            ]
            for row, method in enumerate(columns.get("method", []))
            if method == methods[ui.pairsMethodCombo.currentIndex]
        ]
        fill_rows(ui.pairsTable, rows)
        fit_height(ui.pairsTable, most_rows=12)


class RegionsSection:
    """The regions where transitive and pairwise registration give the most different values."""

    def __init__(self, panel: "TransitiveRegistrationWidget") -> None:
        self._panel, self._logic = panel, panel.logic
        self._ui = ui = panel.ui
        self.status = panel.newStatus(ui.regionsStatus)
        self._shownTable: Any = False
        stretch_column(ui.regionsTable, 2)
        panel.onUserChange(ui.atlasPath, "currentPathChanged(QString)", self.onPaths)
        panel.onUserChange(ui.namesPath, "currentPathChanged(QString)", self.onPaths)
        panel.onUserChange(ui.regionsButton, "clicked()", self.onCompare)

    def update(self) -> None:
        """Say what the comparison still needs."""
        settings, visits = self._logic.settings, self._logic.visits()
        for edit, name in ((self._ui.atlasPath, "atlas"), (self._ui.namesPath, "labels")):
            if edit.currentPath != settings[name]:
                edit.currentPath = settings[name]
        needs = ""
        if self._panel.busy:
            needs = "working"
        elif len(visits) < 3 or not all(map(is_dwi, visits)):
            needs = "add three diffusion scans or more"
        elif not settings["atlas"]:
            needs = "choose an atlas"
        set_ready(self._ui.regionsButton, needs, text="Compare regions")
        if (table := self._logic.regionsTable()) is not self._shownTable:
            self._shownTable = table
            fill_rows(self._ui.regionsTable, _topRegions(table_columns(table)) if table else [])
            fit_height(self._ui.regionsTable, most_rows=12)
            self._ui.regionsTable.visible = table is not None

    def onPaths(self) -> None:
        """Keep the chosen files."""
        ui = self._ui
        self._logic.settings.update(atlas=ui.atlasPath.currentPath, labels=ui.namesPath.currentPath)

    def onCompare(self) -> None:
        """Start the comparison, and show its table when it ends."""
        settings = self._logic.settings
        job = self.status.run(
            lambda: self._logic.startRegions(settings["atlas"], settings["labels"] or None),
            done="Below are the regions that differ most. The whole table is beside the slices.",
        )
        if job is not None:
            job.on_done(views.showTable)


def _topRegions(columns: dict[str, Any]) -> list[list[str]]:
    top = np.flatnonzero((columns["rank"] <= _TOP_REGIONS) & (columns["visit"] > 1))
    return [
        [
            str(columns["visit"][row]),
            columns["metric"][row].upper().replace("_", " by "),
            columns["region"][row],
            shown(columns["rho"][row], 3),
        ]
        for row in sorted(top, key=lambda r: [columns[k][r] for k in ("visit", "metric", "rank")])
    ]


def _offer(combo: Any, texts: list[str], default: int) -> None:
    """Refill a combo box only when its entries change, so that it keeps the user's choice."""
    if [combo.itemText(index) for index in range(combo.count)] != texts:
        combo.clear()
        combo.addItems(texts)
        combo.currentIndex = default
    combo.enabled = bool(texts)
