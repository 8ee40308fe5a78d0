"""Add the package's public names, arguments and options to tests/public_api.txt.

python scripts/public_api.py

It only adds. If something that the file lists is gone or has changed, it says so and stops.
"""

import argparse
import ast
import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import napari_morphflow as mf
from napari_morphflow import cli

LIST = Path(__file__).resolve().parents[1] / "tests/public_api.txt"
HEADER = "# The promised API, written by scripts/public_api.py. A release only adds to it.\n"

# Every other name without an underscore counts as public.
INTERNAL = re.compile(
    r"Box\.(whole|around|grown|overlap|clipped|within|sampled|scaled|split)"
    r"|Cracks\.(to|from)_arrays|Scanline\.(to|from)_dict"
    r"|Result\.(greys|diagnosis)|Parameters\.model_config"
)
# The other types are only returned, so their constructors are internal.
BUILT_BY_USERS = {"Box", "Monitor", "Parameters", "Region", "Scanline", "Volume"}


def current() -> list[str]:
    """Return a line for each public call, attribute and option of the command."""
    lines = list(_options(cli._parser()))
    for name in vars(mf)["__all__"]:
        item = getattr(mf, name)
        is_called = not inspect.isclass(item) or name in BUILT_BY_USERS
        lines.append(name + _signature(item) if is_called else name)
        for member in _members(item) if inspect.isclass(item) else ():
            if not member.startswith("_") and not INTERNAL.fullmatch(f"{name}.{member}"):
                value: Any = getattr(item, member, None)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                lines.append(f"{name}.{member}{_signature(value) if is_method else ''}")
    return sorted(lines, key=_name)


def promised() -> list[str]:
    return [line for line in LIST.read_text("utf-8").splitlines() if line and line[0] != "#"]


def broken(promises: Iterable[str], lines: Iterable[str]) -> list[str]:
    """Return the promises on which a program could rely, and that `lines` do not keep."""
    now = {_name(line): line for line in lines}
    return [old for old in promises if _name(old) not in now or not _keeps(old, now[_name(old)])]


def _name(line: str) -> str:
    return line.partition("(")[0]


def _options(parser: argparse.ArgumentParser) -> Iterator[str]:
    yield parser.prog
    for action in parser._actions:
        yield from (f"{parser.prog} {option}" for option in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _options(command)


def _members(kind: type) -> set[str]:
    ours = [base for base in kind.__mro__ if base.__module__.startswith(mf.__name__)]
    return {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}


def _signature(function: Any) -> str:
    """Return the arguments without their types. A default that is no plain value reads `...`."""
    arguments = []
    for argument in inspect.signature(function).parameters.values():
        default = argument.default
        try:
            ast.literal_eval(repr(default))
        except (ValueError, SyntaxError):
            default = default if default is argument.empty else ...
        arguments.append(argument.replace(annotation=argument.empty, default=default))
    return str(inspect.Signature(arguments)).replace("=Ellipsis", "=...")


def _arguments(line: str) -> list[inspect.Parameter]:
    function = eval(f"lambda {line.partition('(')[2][:-1]}: None")
    return list(inspect.signature(function).parameters.values())


def _keeps(old: str, new: str) -> bool:
    if "(" not in old or "(" not in new:
        return "(" not in old
    before, after = _arguments(old), _arguments(new)
    by_place = [argument for argument in before if argument.kind < argument.KEYWORD_ONLY]
    added = [argument for argument in after if argument not in before]
    return (
        after[: len(by_place)] == by_place
        and all(argument in after for argument in before)
        and all(a.default is not a.empty or a.kind is a.VAR_KEYWORD for a in added)
    )


def main() -> int:
    lines = current()
    if lost := broken(promised(), lines):
        print("Gone or changed:", *lost, sep="\n  ", file=sys.stderr)
        print("Restore each, or delete its line if it was never released.", file=sys.stderr)
        return 1
    LIST.write_text(HEADER + "".join(f"{line}\n" for line in lines), "utf-8", newline="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
