"""Cracks, errors and honesty over many seeds: python benchmarks/detection.py [KIND ...]

docs/development.md says what the columns mean.
"""

import argparse
import fnmatch
import json
import math
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from detection_cases import fetch, fingerprint, makers, usual_kinds
from detection_figures import Run, changes, heading, row

import napari_morphflow as mf
from napari_morphflow.synthetic.grading import Answers, grade_cracks, grade_field


def graded(reference: np.ndarray, deformed: np.ndarray, answers: Answers) -> Run:
    """Run the defaults on a pair, and grade all that a user would be told."""
    start = time.process_time()
    try:
        result = mf.estimate(reference, deformed)
    except ValueError:
        nothing = np.zeros(reference.shape, int)
        return grade_cracks(answers, nothing, nothing, nothing, {}) | {"refused": 1}
    cracks = mf.find_cracks(result)
    seconds = time.process_time() - start
    labels, opening, sliding = map(np.asarray, (cracks.labels, cracks.opening, cracks.sliding))
    means = {
        each.number: (each.mean_opening, each.opening_uncertainty or math.nan)
        for each in cracks.table
    }
    return (
        grade_field(answers, np.asarray(result.displacement), np.asarray(result.uncertainty()))
        | grade_cracks(answers, labels, opening, sliding, means)
        | {"warned": int(bool(result.warnings)), "refused": 0, "seconds": seconds}
    )


def compare(before: dict[str, list[Run]], after: dict[str, list[Run]]) -> bool:
    """Print what has changed, and return whether anything is worse beyond luck."""
    lines = defaultdict(list)
    for kind, runs in after.items():
        if kind not in before:
            lines["not compared"].append(kind)
        for verdict, text in changes(before.get(kind, []), runs):
            lines[verdict].append(f"{kind}: {text}")
    for verdict in ("not compared", "changed", "better?", "better", "worse?", "worse"):
        print(f"\n{verdict}: {len(lines[verdict])}", *lines[verdict], sep="\n  ")
    return bool(lines["worse"])


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help='a name, or a pattern: "steel*"')
    parser.add_argument("--seeds", type=int, default=20, help="how many of each kind (20)")
    parser.add_argument("--save", type=Path, metavar="FILE", help="keep every run's figures")
    parser.add_argument("--against", type=Path, metavar="FILE", help="compare with saved figures")
    cache = Path(tempfile.gettempdir(), "morphflow-detection")
    parser.add_argument("--cache", type=Path, default=cache, metavar="FOLDER", help=f"({cache})")
    options = parser.parse_args(arguments)
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more")
    kinds: list[str] = []
    for pattern in options.kinds or ["*"]:
        matches = [pattern] if pattern in makers() else fnmatch.filter(usual_kinds(), pattern)
        if not matches:
            parser.error(
                f"There is no kind {pattern}. Use {', '.join(usual_kinds())}. "
                "Those of real scans need MORPHFLOW_TEST_DATA."
            )
        kinds += matches
    if options.against:
        try:
            saved = json.loads(options.against.read_text(encoding="utf-8"))
            before, same_cases = saved["runs"], saved["cases"] == fingerprint()
        except (OSError, ValueError, KeyError, TypeError) as error:
            parser.error(f"{options.against} is not a file from --save: {error!r}")
        if not same_cases:
            print(f"The code that makes or grades the cases has changed since {options.against}.")
    if options.save:
        options.save.parent.mkdir(parents=True, exist_ok=True)

    print(heading())
    runs = {}
    for kind in dict.fromkeys(kinds):
        runs[kind] = [graded(*fetch(kind, seed, options.cache)) for seed in range(options.seeds)]
        print(row(kind, runs[kind]), flush=True)
        if options.save:  # after each kind, so that a run that is stopped leaves what it has
            text = json.dumps({"cases": fingerprint(), "runs": runs}, indent=1)
            options.save.write_text(text, encoding="utf-8")
    return int(compare(before, runs)) if options.against else 0


if __name__ == "__main__":
    sys.exit(main())
