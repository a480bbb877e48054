"""Step 1 of the panel: the scans."""

from typing import Any

from FFDDProfilesLib.logic import FFDDProfilesLogic
from FFDDProfilesLib.section import Section, askToOpenSeveral, fillList
from longitract.slicerui.widgets import set_needs, set_ready

SCAN_FILES = "Diffusion scans (*.nii *.nii.gz *.nrrd *.nhdr);;All files (*)"


class ScanSection(Section):
    """The list of visits."""

    def __init__(self, ui: Any, logic: FFDDProfilesLogic) -> None:
        super().__init__(ui, logic, ui.scansStatus)
        self.bindChecks("registerVisits", "preprocess", "fixGradients")
        self.bindChoice(ui.trackingBox, "tracking")
        self.onPick(ui.scanSelector, self.onScan)
        self.onClick(ui.scanFilesButton, self.onFiles)
        self.onClick(ui.demoButton, self.onDemo)
        self.onClick(ui.earlierButton, self.onEarlier)
        self.onClick(ui.removeVisitButton, self.onRemove)
        self.onClick(ui.prepareButton, self.onPrepare)
        self.on(ui.visitsList, "currentRowChanged(int)", self.onVisit)

    def show(self, busy: bool) -> None:
        ui, visits = self.ui, self.logic.visits()
        fillList(ui.visitsList, [f"{n}. {node.GetName()}" for n, node in enumerate(visits, 1)])
        row = ui.visitsList.currentRow
        ui.registerVisitsCheck.visible = len(visits) > 1
        for widget in (ui.scanSelector, ui.registerVisitsCheck, ui.scanOptionsGroup):
            widget.enabled = not busy
        needs = {
            ui.scanFilesButton: "",
            ui.demoButton: "",
            ui.earlierButton: "" if row > 0 else "choose a later visit in the list",
            ui.removeVisitButton: "" if row >= 0 else "choose a visit in the list",
        }
        set_needs(needs, busy)
        set_ready(ui.prepareButton, "" if visits else "add a scan first", text="Show colour FA")
        ui.prepareButton.enabled = bool(visits) and not busy

    def onScan(self, node: Any) -> None:
        self.logic.setVisits([*self.logic.visits(), node])
        self.logic.showVisit(-1)

    def onFiles(self) -> None:
        if paths := askToOpenSeveral("Add diffusion scans", SCAN_FILES):
            self.follow(self.logic.startLoadScans(paths), "Check that the earliest visit is first.")

    def onDemo(self) -> None:
        done = "A lesion grows in this person's CST_R. Add that tract in step 2."
        self.follow(self.logic.startDemo(), done)

    def onEarlier(self) -> None:
        visits, row = self.logic.visits(), self.ui.visitsList.currentRow
        visits.insert(row - 1, visits.pop(row))
        self._keep(visits)
        self.ui.visitsList.setCurrentRow(row - 1)

    def onRemove(self) -> None:
        visits = self.logic.visits()
        del visits[self.ui.visitsList.currentRow]
        self._keep(visits)

    def onVisit(self, row: int) -> None:
        if row >= 0:
            self.logic.showVisit(row)

    def onPrepare(self) -> None:
        self.follow(self.logic.startColourFA())

    def _keep(self, visits: list[Any]) -> None:
        self.logic.setVisits(visits, registered=not self.logic.setting("registerVisits"))
