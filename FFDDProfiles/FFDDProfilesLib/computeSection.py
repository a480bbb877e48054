"""Step 3 of the panel: computing."""

from typing import Any

from FFDDProfilesLib.logic import FFDDProfilesLogic
from FFDDProfilesLib.section import Section
from FFDDProfilesLib.watcher import watcher
from longitract.slicerui.widgets import set_ready


class ComputeSection(Section):
    """The Compute button."""

    def __init__(self, ui: Any, logic: FFDDProfilesLogic) -> None:
        super().__init__(ui, logic, ui.computeStatus)
        self.bind(ui.nodesSpin, "valueChanged(int)", "value", "nodes")
        self.onClick(ui.computeButton, self.onCompute)

    def show(self, busy: bool) -> None:
        logic, button = self.logic, self.ui.computeButton
        needs = "" if logic.tractNames() else "add a tract in step 2"
        needs = needs if logic.visits() else "add a scan in step 1"
        set_ready(button, needs, text="Compute again" if watcher().outdated else "Compute profiles")
        button.enabled = not needs and not busy
        self.ui.computeOptionsGroup.enabled = not busy

    def onCompute(self) -> None:
        job = self.logic.startCompute()
        job.on_done(self._openResults)
        self.follow(job)

    def _openResults(self, table: Any) -> None:
        self.ui.scansSection.collapsed = True
        self.ui.tractsSection.collapsed = True
        self.ui.resultsSection.collapsed = False
