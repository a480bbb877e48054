"""The panel: five steps, each a section."""

import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleWidget

from FFDDProfilesLib.computeSection import ComputeSection
from FFDDProfilesLib.groupSection import GroupSection
from FFDDProfilesLib.logic import FFDDProfilesLogic
from FFDDProfilesLib.resultSection import ResultSection
from FFDDProfilesLib.scanSection import ScanSection
from FFDDProfilesLib.tractSection import TractSection
from FFDDProfilesLib.watcher import watcher


class FFDDProfilesWidget(ScriptedLoadableModuleWidget):
    """Every action is a call of `logic`, and everything shown is read back from the scene."""

    def setup(self) -> None:
        super().setup()
        panel = slicer.util.loadUI(self.resourcePath("UI/FFDDProfiles.ui"))
        self.layout.addWidget(panel)
        panel.setMRMLScene(slicer.mrmlScene)
        self.ui = slicer.util.childWidgetVariables(panel)
        self.logic = FFDDProfilesLogic()
        kinds = (ScanSection, TractSection, ComputeSection, ResultSection, GroupSection)
        self.sections = [kind(self.ui, self.logic) for kind in kinds]
        self.update()
        watcher().listeners.append(self.update)

    def enter(self) -> None:
        self.logic.refresh()

    def cleanup(self) -> None:
        watcher().listeners.remove(self.update)
        for section in self.sections:
            section.cleanup()

    @property
    def busy(self) -> bool:
        """Whether a job is running."""
        job = watcher().job
        return job is not None and job.running

    def update(self) -> None:
        """Show the scene's state."""
        for section in self.sections:
            section.update(self.busy)
