"""Modules as the application holds them, and scripted ones loaded the way it loads them."""

import importlib.util
import sys
from pathlib import Path

import slicer
from PySide6 import QtCore, QtWidgets

from Testing.host.ctk_widgets import stored
from Testing.host.mrml_widgets import qMRMLWidget
from Testing.host.strict import wrap


class qSlicerLoadableModule(QtCore.QObject):
    """A built-in module: its real logic, and no panel."""

    def __init__(self, name, logic):
        super().__init__()
        self._name, self._logic = name, logic

    name = property(lambda self: self._name)

    def logic(self):
        return self._logic


class qSlicerScriptedLoadableModuleWidget(qMRMLWidget):
    def self(self):
        return self._widget

    def _tell(self, method):
        getattr(self._widget, method, lambda: None)()


class qSlicerScriptedLoadableModule(qSlicerLoadableModule):
    title = stored("")
    categories = stored([])
    dependencies = stored([])
    contributors = stored([])
    helpText = stored("")
    acknowledgementText = stored("")
    path = property(lambda self: str(self._path))

    def __init__(self, path):
        super().__init__(path.stem, None)
        self._path = path
        self._panel = None
        spec = importlib.util.spec_from_file_location(self.name, path)
        self._source = sys.modules[self.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(self._source)
        self._instance = getattr(self._source, self.name)(wrap(self))

    def widgetRepresentation(self):
        if self._panel is None:
            self._panel = qSlicerScriptedLoadableModuleWidget()
            QtWidgets.QVBoxLayout(self._panel)
            self._panel.setMRMLScene(slicer.mrmlScene)
            self._panel._widget = getattr(self._source, f"{self.name}Widget")(wrap(self._panel))
            self._panel._widget.setup()
        return self._panel

    def _drop_panel(self):
        if self._panel is not None:
            self._panel._tell("cleanup")
            for child in self._panel.findChildren(QtWidgets.QWidget):
                if hasattr(child, "setMRMLScene"):
                    child.blockSignals(True)
                    child.setMRMLScene(None)
            self._panel.deleteLater()
            self._panel = None


class qSlicerModuleManager(QtCore.QObject):
    def __init__(self):
        super().__init__()
        self._modules = {}

    def module(self, name):
        return self._modules.get(name)

    def _add(self, module):
        self._modules[module.name] = module
        setattr(slicer.modules, module.name.lower(), wrap(module))

    def _load_folder(self, folder):
        """Every .py directly in a module folder is a module, and the folder goes on the path."""
        sys.path.insert(0, str(folder))
        for path in sorted(Path(folder).glob("*.py")):
            module = qSlicerScriptedLoadableModule(path)
            self._add(module)
            setattr(slicer.modules, f"{module.name}Instance", module._instance)
