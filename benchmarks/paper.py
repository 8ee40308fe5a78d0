"""Repeat the comparisons of the MorphFlow paper: print its table, and draw its figures.

Without files it generates scans, and adds the true errors. The rows for ALDVC need al-dvc.
"""

import argparse
import importlib.util
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from paper_figures import draw_scanlines, draw_strains
from peers import aldvc
from scipy import ndimage

import napari_morphflow as mf
from napari_morphflow.synthetic import Crack, Pair, make_pair, score

MIN_MAX_MIN = ("min", "max", "min")
PYRAMIDS = {
    "Haar": mf.Parameters(pyramid="haar"),
    "Daubechies db2": mf.Parameters(pyramid="daubechies", wavelet="db2"),
    "Daubechies db4": mf.Parameters(pyramid="daubechies", wavelet="db4"),
    "Gaussian": mf.Parameters(pyramid="gaussian"),
    "Min-lifting": mf.Parameters(pyramid="min"),
    "Min-max-min": mf.Parameters(operators=MIN_MAX_MIN),
}
PRESETS = {"paper": mf.Parameters.paper(), "ours, no finishing": mf.Parameters(finishing=False)}
PREVIEWS = {
    "Paper": PRESETS["paper"],
    "Paper, min-max-min": mf.Parameters.paper(operators=MIN_MAX_MIN),
    "Paper, Gaussian pyramid": mf.Parameters.paper(pyramid="gaussian"),
    "Paper, damped dual step": mf.Parameters.paper(dual_step="damped"),
    "The printed table": mf.Parameters.paper(
        attachment=25, tightness=0.2, time_step=0.25, warps=20, scheme="standard", median=False
    ),
    "Ours, no finishing": PRESETS["ours, no finishing"],
    "Ours": mf.Parameters(),
}
RESOLUTIONS = {"full": 0, "1/2": 3, "1/4": 6, "1/8": 9}
PREVIEW_RESOLUTIONS = {name: level for name, level in RESOLUTIONS.items() if level}
QUARTER = RESOLUTIONS["1/4"]
# The paper's window, and a smaller one that does better at a crack.
ALDVC_WINDOWS = ((40, 10), (16, 8))
# The methods are compared this far inside the mask, since ALDVC has no nodes near the faces.
MARGIN = 20

Rows = dict[str, dict[str, float]]


@dataclass
class Case:
    reference: np.ndarray
    deformed: np.ndarray
    truth: Pair | None = None
    match_greys: bool = False

    def __post_init__(self) -> None:
        self._results: dict[mf.Parameters, mf.Result | None] = {}

    def solved(self, parameters: mf.Parameters) -> mf.Result | None:
        """Return the result, or None where these settings find no match."""
        if self.match_greys:
            parameters = parameters.replace(grey_matching=True)
        if parameters not in self._results:
            try:
                self._results[parameters] = mf.estimate(self.reference, self.deformed, parameters)
            except ValueError as error:
                print(f"No result: {error}", file=sys.stderr)
                self._results[parameters] = None
        return self._results[parameters]

    @cached_property
    def best(self) -> mf.Result:
        """The result of the defaults, which lends its mask and grey matching to all methods."""
        result = mf.estimate(self.reference, self.deformed)
        self._results[mf.Parameters()] = result
        return result

    @cached_property
    def judged(self) -> np.ndarray:
        solid = ndimage.binary_fill_holes(self.best.mask)
        inner = ndimage.minimum_filter(solid, 2 * MARGIN + 1, mode="constant")
        if not inner.any():
            raise ValueError(f"The specimen is too thin. It needs over {2 * MARGIN} voxels.")
        return inner & self.best.mask

    def on_scans(self, result: mf.Result) -> mf.Quality:
        mask = self.judged[:: result.step, :: result.step, :: result.step]
        common = replace(self.best, displacement=result.displacement, step=result.step, mask=mask)
        return common.quality(complete=True)

    def on_levels(self, result: mf.Result) -> mf.Quality:
        """Compare the pyramid's own coarse scans, as the paper does."""
        reference, deformed = self.levels(result.parameters)
        greys = self.best.greys
        return mf.Result(
            displacement=result.displacement / result.step,
            step=1,
            mask=self.judged[:: result.step, :: result.step, :: result.step],
            shape=reference.shape,
            reference=mf.Volume(reference),
            deformed=mf.Volume(deformed),
            greys=greys and replace(greys, step=greys.step // result.step),
        ).quality(complete=True)

    def levels(self, parameters: mf.Parameters, level: int = QUARTER) -> list[np.ndarray]:
        scans = self.reference, self.deformed
        return [np.asarray(mf.pyramid_level(scan, level, parameters).data) for scan in scans]

    def columns(self, quality: mf.Quality) -> dict[str, float]:
        """RMSE is given as in the paper, for a reference scaled to 0..1."""
        span = float(np.nanmax(self.reference)) - float(np.nanmin(self.reference))
        return {
            "RMSE before": quality.initial_rmse / span,
            "RMSE after": quality.rmse / span,
            "decay": quality.decay,
            "ML-SSIM before": quality.initial_multilevel_ssim,
            "ML-SSIM after": quality.multilevel_ssim,
        }

    def errors(self, result: mf.Result) -> dict[str, float]:
        if self.truth is None:
            return {}
        figures = score(self.truth, result, margin=MARGIN)
        return {"error near": figures.near, "error far": figures.far}


def full_resolution(case: Case) -> Rows:
    results = {
        "MorphFlow, ours": case.best,
        "MorphFlow, paper": case.solved(PREVIEWS["Paper"]),
        "MorphFlow, paper, min-max-min": case.solved(PREVIEWS["Paper, min-max-min"]),
    }
    if importlib.util.find_spec("al_dvc"):
        for window, spacing in ALDVC_WINDOWS:
            field = aldvc(case.reference, case.deformed, window, spacing)
            results[f"ALDVC, window {window}"] = field
    else:
        print("ALDVC is left out. For it, install the extra 'peers'.", file=sys.stderr)
    if case.truth is not None:
        results["The true field"] = replace(case.best, displacement=case.truth.displacement)
    return {
        name: case.columns(case.on_scans(result)) | case.errors(result) if result else {}
        for name, result in results.items()
    }


def pyramids(case: Case) -> Rows:
    rows: Rows = {}
    for preset, parameters in PRESETS.items():
        for name, kind in PYRAMIDS.items():
            choice = parameters.replace(
                **kind.model_dump(include={"pyramid", "wavelet", "operators"})
            )
            row = rows[f"{name} ({preset})"] = {}
            if result := case.solved(choice.replace(end_level=QUARTER)):
                row |= case.columns(case.on_levels(result))
                row["decay on the full scans"] = case.on_scans(result).decay
                row |= case.errors(result)
    return rows


def crack_depths(case: Case) -> Rows:
    """How much darker the darkest sample on a line across the crack is than before it opened."""
    assert case.truth is not None
    true = replace(case.best, displacement=case.truth.displacement)
    distances = case.truth.distance, np.asarray(mf.carry_to_deformed(case.truth.distance, true))
    rows: Rows = {name: {} for name in PYRAMIDS}
    for resolution, level in RESOLUTIONS.items():
        step = 2 ** (level // 3)
        for name, parameters in PYRAMIDS.items():
            before, after = (
                np.where(distance[::step, ::step, ::step] <= step, scan, np.inf).min(axis=0)
                for scan, distance in zip(case.levels(parameters, level), distances, strict=True)
            )
            crossed = np.isfinite(before) & np.isfinite(after)
            rows[name][resolution] = float((before[crossed] - after[crossed]).mean())
    return {
        name: {resolution: depth / row["full"] for resolution, depth in row.items()}
        for name, row in rows.items()
    }


def contrasts(case: Case) -> Rows:
    assert case.truth is not None
    return {
        name: {
            resolution: score(case.truth, result, margin=MARGIN).contrast
            for resolution, level in PREVIEW_RESOLUTIONS.items()
            if (result := case.solved(parameters.replace(end_level=level)))
        }
        for name, parameters in PREVIEWS.items()
    }


def print_table(title: str, measured: Iterable[Rows], form: str = ".3f") -> None:
    """Print the mean over the cases in Markdown. A dash is a run that found no match."""
    repeats = list(measured)
    headings = list(dict.fromkeys(key for rows in repeats for row in rows.values() for key in row))
    lines = [f"{title}:\n", f"| | {' | '.join(headings)} |", "|---" * (len(headings) + 1) + "|"]
    for name in repeats[0]:
        cells = []
        for heading in headings:
            mean = np.mean([rows[name].get(heading, np.nan) for rows in repeats])
            special = {"RMSE": ".4f", "decay": ".0%"}.get(heading.split()[0], form)
            cells.append(format(mean, special) if np.isfinite(mean) else "–")
        lines.append(f"| {name} | {' | '.join(cells)} |")
    print(*lines, "", sep="\n", flush=True)


def generated(size: int, seeds: int, crack: Crack) -> list[Case]:
    cases = []
    for seed in range(seeds):
        pair = make_pair(size, seed=seed, cracks=[crack], strain=0.002, shift=(1.1, 0.7, -1.4))
        cases.append(Case(pair.reference, pair.deformed, pair))
    return cases


def scanline_figure(case: Case, folder: Path) -> None:
    levels = {name: case.levels(parameters)[1] for name, parameters in PYRAMIDS.items()}
    draw_scanlines(case.best, case.judged, levels, folder / "paper-scanlines.png")


def strain_figure(case: Case, folder: Path) -> None:
    results = {
        name: {
            resolution: case.solved(PREVIEWS[name].replace(end_level=level))
            for resolution, level in RESOLUTIONS.items()
        }
        for name in ("Paper", "Ours, no finishing", "Ours")
    }
    draw_strains(case.best, case.judged, results, folder / "paper-strains.png")


def compare_methods(cases: list[Case]) -> None:
    print_table("Full resolution", map(full_resolution, cases))
    print_table("The pyramids at 1/4 resolution", map(pyramids, cases))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", type=Path, help="a reference and a deformed scan")
    parser.add_argument("--size", type=int, default=128, help="the edge of generated scans")
    parser.add_argument("--seeds", type=int, default=1, help="generated pairs to average over")
    parser.add_argument("--figures", type=Path, default=Path("build/paper"), help="their folder")
    parser.add_argument("--match-greys", action="store_true", help="for the paper's preset too")
    options = parser.parse_args()
    if len(options.scans) not in (0, 2) or options.seeds < 1:
        parser.error("give two scans or none, and at least one seed")
    try:
        options.figures.mkdir(parents=True, exist_ok=True)
        if options.scans:
            reference, deformed = (np.asarray(mf.read_volume(p).data) for p in options.scans)
            wide = thin = [Case(reference, deformed, match_greys=options.match_greys)]
            compare_methods(wide)
        else:
            wide = generated(options.size, options.seeds, Crack(opening=2, sliding=0.4, reach=1))
            thin = generated(options.size, options.seeds, Crack(opening=0.3))
            compare_methods(wide)
            print_table("Depth of the crack in the levels", map(crack_depths, wide), ".0%")
            print_table("Strain contrast of a crack of 0.3 voxels", map(contrasts, thin), ".1f")
            one = generated(options.size, options.seeds, Crack(opening=1))
            print_table("Strain contrast of a crack of 1 voxel", map(contrasts, one), ".1f")
        scanline_figure(wide[0], options.figures)
        strain_figure(thin[0], options.figures)
    except (ValueError, OSError) as error:
        sys.exit(str(error))
    print(f"The figures are in {options.figures}.")


if __name__ == "__main__":
    main()
