"""An option for every parameter, made from the parameter model."""

import argparse
import re
from contextlib import suppress
from functools import partial
from typing import Any, Literal, get_args, get_origin

from napari_morphflow.io.readers.text import parse_number
from napari_morphflow.pipeline.cracks import SENSITIVITY_RANGE
from napari_morphflow.pipeline.parameter_file import AUTOMATIC, read_settings, setting
from napari_morphflow.pipeline.parameters import Parameters


def add_parameter_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "parameters", "An option wins over the file, and the file over --paper."
    )
    group.add_argument(
        "--parameters", metavar="FILE", help="A TOML file of settings, such as the dock saves."
    )
    group.add_argument("--paper", action="store_true", help="Start from the paper's values.")
    for name, field in Parameters.model_fields.items():
        default = AUTOMATIC if field.default is None else field.default
        form: dict[str, Any] = {"metavar": "N", "type": partial(setting, name)}
        if field.annotation is bool:
            form = {"action": argparse.BooleanOptionalAction}
            default = "on" if default else "off"
        elif get_origin(field.annotation) is Literal:
            form["metavar"] = "|".join(get_args(field.annotation))
        elif any(get_origin(kind) is tuple for kind in get_args(field.annotation)):
            form = {"metavar": "A,B,C", "type": partial(_words, name)}
        group.add_argument(
            f"--{name.replace('_', '-')}",
            default=argparse.SUPPRESS,
            help=f"{field.description} Default: {default}.".replace("%", "%%"),
            **form,
        )


def chosen_parameters(options: argparse.Namespace) -> Parameters:
    settings = read_settings(options.parameters) if options.parameters else {}
    settings |= {
        name: getattr(options, name) for name in Parameters.model_fields if name in options
    }
    try:
        return Parameters.paper(**settings) if options.paper else Parameters(**settings)
    except ValueError as error:
        source = (
            f" They come from {options.parameters} and the options." if options.parameters else ""
        )
        raise ValueError(f"{error}{source}") from None


def add_sensitivity_option(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--sensitivity",
        type=_sensitivity,
        metavar="N",
        help=f"Of the crack finder. 2 finds jumps half as large, and more false ones. {default}",
    )


def _sensitivity(text: str) -> float:
    # Checked here, because the cracks are looked for only after hours of measuring.
    least, most = SENSITIVITY_RANGE
    with suppress(ValueError):
        if least <= (sensitivity := parse_number(text)) <= most:
            return sensitivity
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from {least:g} to {most:g}")


def _words(name: str, text: str) -> Any:
    return setting(name, text) and setting(name, re.split(r"[,;\s]+", text.strip(" ()[]")))
