"""Loads .ui files with the stand-in widgets, refusing what Slicer's Qt 5 loader would get wrong."""

import operator
import xml.etree.ElementTree as ElementTree
from functools import reduce

from PySide6 import QtCore, QtUiTools, QtWidgets

from Testing.host import ctk_widgets, mrml_widgets
from Testing.host.strict import unwrap, wrap

STAND_INS = {kind.__name__: kind for kind in (*ctk_widgets.WIDGETS, *mrml_widgets.WIDGETS)}


class QUiLoader(QtUiTools.QUiLoader):
    def createWidget(self, class_name, parent=None, name=""):
        if class_name not in STAND_INS:
            return super().createWidget(class_name, parent, name)
        widget = STAND_INS[class_name](parent)
        widget.setObjectName(name)
        self._made.append(widget)
        return widget

    def load(self, file):
        form = ElementTree.fromstring(file.readAll().data())
        _check(form)
        # Qt's loader cannot see members written in Python, so these are applied afterwards.
        own_properties = list(_take_own_properties(form))
        connections = form.findall("connections/connection")
        for section in form.findall("connections"):
            form.remove(section)
        buffer = QtCore.QBuffer()
        buffer.setData(ElementTree.tostring(form))
        self._made = []
        root = super().load(buffer)
        root._stand_ins = self._made
        named = {w.objectName(): wrap(w) for w in (root, *root.findChildren(QtWidgets.QWidget))}
        for name, key, element in own_properties:
            setattr(named[name], key, _value(element, type(named[name])))
        for connection in connections:
            sender, signal, receiver, slot = (
                connection.findtext(tag) for tag in ("sender", "signal", "receiver", "slot")
            )
            named[sender].connect(signal, getattr(named[receiver], slot.partition("(")[0]))
        return root


def _check(form):
    declared = {element.text for element in form.findall("customwidgets/customwidget/class")}
    names = [element.get("name") for element in form.iter("widget")]
    assert len(set(names)) == len(names), "two widgets share a name"
    for widget in form.iter("widget"):
        name = widget.get("class")
        assert name in declared or name not in STAND_INS, f"{name} is not among the customwidgets"
        kind = STAND_INS.get(name) or getattr(QtWidgets, "QFrame" if name == "Line" else name)
        for element in widget.findall("property"):
            key = element.get("name")
            known = kind.staticMetaObject.indexOfProperty(key) >= 0 or _is_own(kind, key)
            special = element.get("stdset") == "0" or key == "buddy" or name == "Line"
            assert known or special, f"{name} has no property {key}"
    for element in (*form.iter("enum"), *form.iter("set")):
        scoped = any(part.count("::") > 1 for part in element.text.split("|"))
        assert not scoped, f"Qt 5 cannot read {element.text}"


def _is_own(kind, key):
    return isinstance(getattr(kind, key, None), property)


def _take_own_properties(form):
    for widget in form.iter("widget"):
        for element in widget.findall("property"):
            if _is_own(STAND_INS.get(widget.get("class")), element.get("name")):
                widget.remove(element)
                yield widget.get("name"), element.get("name"), element[0]


def _value(element, kind):
    if element.tag == "stringlist":
        return [item.text for item in element]
    if element.tag in ("set", "enum"):
        names = [part.rpartition("::")[2] for part in element.text.split("|")]
        return unwrap(reduce(operator.or_, (getattr(kind, name) for name in names)))
    convert = {"bool": "true".__eq__, "number": int, "double": float, "string": str}[element.tag]
    return convert(element.text or "")
