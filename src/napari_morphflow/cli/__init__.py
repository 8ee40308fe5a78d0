"""The command `napari-morphflow`."""

import argparse
import io
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

PROGRAM = "napari-morphflow"

FINISHED = 0
FAULT = 1
BAD_INPUT = 2
SYSTEM_ERROR = 3
INTERRUPTED = 130

# Messages are written for scripts. Here the remedy is an option.
_AS_OPTIONS = {
    "overwrite=True": "--overwrite",
    "partial=True": "export --partial",
    "`output`": "--output",
    "`dataset`": "--dataset",
    "`shape`": "--shape",
    "`dtype`": "--dtype",
    "`header_bytes`": "--header-bytes",
    "`column`": "--load-column",
    "`table`": "--load-table",
    "`decimal`": "--load-decimal",
    "`holds`": "--load-holds",
    "`times`": "--load-times",
    "memory_limit": "--memory-limit",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        # Before Python 3.14, argparse takes -2.5e3 and -2kN for unknown options.
        self._negative_number_matcher = re.compile(r"-[.,]?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See {self.prog} --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console that lacks µ must not end a run, and a log must not lag behind it.
            stream.reconfigure(errors="replace", line_buffering=True)
    options = argparse.Namespace(traceback=False)
    try:
        _parser().parse_args(arguments, options)
        options.command(options)
    except (Exception, KeyboardInterrupt) as error:
        if options.traceback:
            raise
        code, message = _explain(error)
        print(f"{PROGRAM}: {message}", file=sys.stderr)
        return code
    return FINISHED


def _parser() -> argparse.ArgumentParser:
    # Imported here so that Ctrl-C while they load is no traceback either.
    from napari_morphflow.cli import demo, export, run
    from napari_morphflow.io.store.folder import program_version

    parser = _Parser(prog=PROGRAM, description="Find and measure cracks in in situ CT scans.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {program_version()}")
    commands = parser.add_subparsers(required=True, metavar="{demo,run,export}")
    for name, module in {"demo": demo, "run": run, "export": export}.items():
        # Without abbreviations, a new option never breaks an old script.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        command.add_argument("-q", "--quiet", action="store_true", help="Show no progress.")
        command.add_argument(
            "--traceback", action="store_true", help="Show where an error arose, for a bug report."
        )
        module.add_options(command)
        command.set_defaults(command=module.execute)
    return parser


def _explain(error: BaseException) -> tuple[int, str]:
    """Return the exit code for an error, and one line about it."""
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    for keyword, option in _AS_OPTIONS.items():
        text = text.replace(keyword, option)
    text = " ".join(text.split())
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, f"interrupted. {text}".strip()
    if isinstance(error, ValueError | FileNotFoundError | FileExistsError | NotADirectoryError):
        return BAD_INPUT, f"error: {text}"
    if isinstance(error, OSError):
        return SYSTEM_ERROR, f"error: {text}"
    if isinstance(error, MemoryError):
        return SYSTEM_ERROR, "error: The memory ran out. Set a lower --memory-limit."
    return FAULT, (
        f"internal error ({type(error).__name__}: {text}). "
        "Please report it, with the output of --traceback."
    )
