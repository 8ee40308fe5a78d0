"""Parameters as a TOML file, which the dock saves, people edit and the command line reads."""

import json
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any

from napari_morphflow.io.atomic import PathLike, new_file
from napari_morphflow.io.readers.text import has_ambiguous_comma, read_lines
from napari_morphflow.pipeline.parameters import Parameters

# TOML has no null.
AUTOMATIC = "auto"
# Far more than all settings need. tomllib is slow on deep nesting, and overflows the stack.
_MOST_BYTES = 2**18
_MOST_NESTING_MARKS = 100
_HOW = 'Write each setting once, as in smoothness = 1.5, rigid = true or pyramid = "min".'


def write_parameters(parameters: Parameters, path: PathLike, *, overwrite: bool = False) -> None:
    """Write every setting, with its help text, to a TOML file.

    Parameters
    ----------
    parameters : Parameters
        The settings.
    path : str or path-like
        The file, by custom ending in .toml.
    overwrite : bool, default False
        Whether to replace a file that exists.

    Raises
    ------
    FileExistsError
        The file exists, and `overwrite` is not set.

    See Also
    --------
    read_parameters : Reads the file again, with an example.
    """
    lines = [f'# napari-morphflow parameters. "{AUTOMATIC}" leaves a setting to the program.']
    for name, value in parameters.model_dump().items():
        help_text = textwrap.wrap(Parameters.model_fields[name].description or "", 90)
        lines += ["", *(f"# {line}" for line in help_text)]
        lines.append(f"{name} = {json.dumps(AUTOMATIC if value is None else value)}")
    with new_file(path, overwrite=overwrite) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")


def read_parameters(path: PathLike) -> Parameters:
    """Read a parameter file. Settings that it leaves out keep their defaults.

    Parameters
    ----------
    path : str or path-like
        A TOML file with one setting on each line, as the dock and `write_parameters` write it.

    Returns
    -------
    Parameters
        The settings. "auto" in the file stands for a setting's default.

    Raises
    ------
    ValueError
        The file is not TOML, or a setting is unknown or out of range.
    FileNotFoundError
        There is no such file.

    Examples
    --------
    >>> import tempfile
    >>> import napari_morphflow as mf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mf.write_parameters(mf.Parameters(end_level=6), f"{folder}/lab.toml")
    ...     mf.read_parameters(f"{folder}/lab.toml").end_level
    6
    """
    settings = read_settings(path)
    try:
        return Parameters(**settings)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_settings(path: PathLike) -> dict[str, Any]:
    """Return the settings that a parameter file states, unchecked."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no parameter file {file}. Check the path.")
    if file.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{file}: cannot read it. It is too large to be a parameter file.")
    lines = read_lines(file)
    _check_flat(file, lines)
    try:
        stated = tomllib.loads("\n".join(lines))
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = lines[int(number[1]) - 1 if number else -1]
        raise ValueError(f"{file}: cannot read {line[:60]!r}. {error}. {_HOW}") from None
    values = {name.lower().replace("-", "_"): value for name, value in stated.items()}
    settings = {name: setting(name, value) for name, value in values.items()}
    if not settings:
        raise ValueError(f"{file} states no setting. Write one on each line, as in end_level = 6.")
    if len(settings) < len(stated):
        raise ValueError(f"{file} states a setting twice, spelled differently. Remove one.")
    return settings


def _check_flat(file: Path, lines: list[str]) -> None:
    # Without texts and comments
    text = "".join(re.sub(r"""("(\\.|[^"\\])*+"|'[^']*+')|#.*""", "", line) for line in lines)
    if sum(map(text.count, "[{.")) > _MOST_NESTING_MARKS:
        raise ValueError(
            f"{file}: cannot read it. Its values are nested too deeply, or are too many. {_HOW}"
        )


def setting(name: str, value: Any) -> Any:
    """Return a value as a person wrote it in the form that `Parameters` takes."""
    if isinstance(value, list):
        return [setting(name, item) for item in value]
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if word in (AUTOMATIC, "automatic", "default") and name in Parameters.model_fields:
        return Parameters.model_fields[name].default
    if re.fullmatch(r"\d*,\d+(e[-+]?\d+)?", word) and not has_ambiguous_comma(word):
        return word.replace(",", ".")
    return word
