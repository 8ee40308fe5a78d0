"""A form for every parameter, made from the parameter model."""

import itertools
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from pydantic.fields import FieldInfo
from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QLabel, QWidget

from napari_morphflow.gui.widgets import form_layout, plain_tooltip
from napari_morphflow.pipeline.parameters import Parameters

_UNSET = "automatic"


class ParameterForm(QWidget):
    """Numbers are typed freely, so the model alone judges them, as it does in a script."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.editors: dict[str, CheckBox | ComboBox | LineEdit] = {}
        layout = form_layout(self)
        for name, field in Parameters.model_fields.items():
            editor = self.editors[name] = _editor(field)
            label = QLabel(field.title)
            for widget in (label, editor.native):
                widget.setToolTip(plain_tooltip(field.description or ""))
            layout.addRow(label, editor.native)
            editor.changed.connect(self._on_edit)
        self.set_parameters(Parameters())

    def parameters(self) -> Parameters:
        """Return what the form says, or raise a ValueError that names the bad entry."""
        values = {name: editor.value for name, editor in self.editors.items()}
        for name, editor in self.editors.items():
            if isinstance(editor, LineEdit):
                values[name] = editor.value.strip().replace(",", ".") or None
        return Parameters(**values)

    def set_parameters(self, parameters: Parameters) -> None:
        with QSignalBlocker(self):
            for name, editor in self.editors.items():
                value = getattr(parameters, name)
                if isinstance(editor, LineEdit):
                    value = "" if value is None else str(value)
                editor.value = value
        self.changed.emit()

    def _on_edit(self) -> None:
        self.changed.emit()


def _editor(field: FieldInfo) -> CheckBox | ComboBox | LineEdit:
    if field.annotation is bool:
        return CheckBox()
    if values := _values(field.annotation):
        return ComboBox(choices=[(_text(value), value) for value in values], nullable=False)
    editor = LineEdit()
    if field.default is None:
        editor.native.setPlaceholderText(_UNSET)
    return editor


def _values(annotation: Any) -> list[Any]:
    """Return every value of a type that has few, or else nothing."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if annotation is NoneType:
        return [None]
    if origin is Literal:
        return list(arguments)
    parts = [_values(argument) for argument in arguments]
    if origin is tuple:
        return list(itertools.product(*parts))
    if origin in (Union, UnionType) and all(parts):
        return sorted(itertools.chain(*parts), key=lambda value: value is not None)
    return []


def _text(value: Any) -> str:
    if value is None:
        return _UNSET
    return ", ".join(value) if isinstance(value, tuple) else str(value)
