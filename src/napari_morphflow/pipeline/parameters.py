"""Every setting of a run, with its default, range and help text."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

Operator = Literal["min", "max"]

# The example of the authors' program. The paper's table has a time step that is not stable here.
_PAPER: dict[str, Any] = {
    "scheme": "authors",
    "median": True,
    "attachment": 10.0,
    "tightness": 0.02,
    "time_step": 0.125,
    "warps": 15,
    "iterations": 30,
    "rigid": False,
    "air_mask": False,
    "grey_matching": False,
    "stabilise": False,
    "finishing": False,
}


class Parameters(BaseModel):
    """The settings of a run. The defaults adapt to the scans, and rarely need changing.

    All are given by name, and cannot be changed afterwards: use `replace`.
    ``Parameters.model_fields`` has the range and a longer description of each.

    Parameters
    ----------
    end_level : int, default 0
        The result's resolution: 0 is full, 3 is 1/2, 6 is 1/4 and 9 is 1/8.
    start_level : int, optional
        The coarsest pyramid level, a multiple of 3. By default it follows the size of the scans.
    pyramid : {"min", "max", "gaussian", "haar", "daubechies"}, default "min"
        How the scans are coarsened. Min-lifting keeps dark cracks.
    operators : tuple of three of {"min", "max"}, optional
        One for each lifting step. By default all follow `pyramid`.
    long_axis : {"z", "y", "x"}, default "z"
        The axis along which the cells of the cuboidal lattice are longest.
    wavelet : {"db2", "db4"}, default "db2"
        The wavelet of the Daubechies pyramid.
    attachment : float, optional
        λ, the weight of the data term on the levels, for greys from 0 to 1. By default it follows
        each level's contrast.
    tightness : float, default 0.1
        θ, how far the data step may pull the field from the smooth one.
    time_step : float, default 0.14
        τ, the size of the dual step. It is stable below 1/6.
    warps : int, default 3
        How often the deformed scan is warped anew on each level.
    iterations : int, default 15
        The solver's iterations after each warp.
    scheme : {"standard", "authors"}, default "standard"
        How the levels are warped and differentiated: our way, or as in MorphFlow's own program.
    dual_step : {"projected", "damped"}, default "projected"
        The step that the paper prints, or that of its authors' program.
    median : bool, default False
        Filter the field with a wide median after each warp.
    rigid : bool, default True
        Find the shift and rotation of the whole specimen first.
    air_mask : bool, default True
        Without a mask, find the air around the specimen and leave it out.
    grey_matching : bool, default True
        Allow for another grey scale, or for cupping, in the deformed scan.
    stabilise : bool, default True
        Smooth the levels, leave uniform strain unpenalised, and pass the field on without bias.
    finishing : bool, default True
        Fit the field to every voxel of the scans. Without it, it comes from the pyramid alone.
    smoothness : float, default 1
        Scales the smoothing of the finishing phase. Lower keeps fainter cracks, and more noise.
    chain : bool, default False
        Match each stage of a series to the one before, and compose the steps.

    Raises
    ------
    ValueError
        If a setting is unknown, out of range, or at odds with another.

    Examples
    --------
    >>> preview = mf.Parameters(end_level=6)
    >>> preview.replace(smoothness=2).end_level
    6
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    end_level: int = Field(
        default=0,
        ge=0,
        le=18,
        multiple_of=3,
        title="End level",
        description="Resolution of the result: 0 is full, 3 is 1/2, 6 is 1/4 and 9 is 1/8.",
    )
    start_level: int | None = Field(
        default=None,
        ge=0,
        le=30,
        multiple_of=3,
        title="Start level",
        description="The coarsest pyramid level. Unless given, it follows the size of the scans.",
    )
    pyramid: Literal["min", "max", "gaussian", "haar", "daubechies"] = Field(
        default="min",
        title="Pyramid",
        description="How the scans are coarsened. Min-lifting keeps dark cracks, and max-lifting "
        "keeps bright features. The others are for comparison.",
    )
    operators: tuple[Operator, Operator, Operator] | None = Field(
        default=None,
        title="Lifting operators",
        description="min or max for each of the three lifting steps (hv, d1, d2). Unless given, "
        "all three follow the pyramid.",
    )
    long_axis: Literal["z", "y", "x"] = Field(
        default="z",
        title="Long axis",
        description="The axis along which the cells of the cuboidal lattice are longest.",
    )
    wavelet: Literal["db2", "db4"] = Field(
        default="db2",
        title="Daubechies wavelet",
        description="The wavelet of the Daubechies pyramid.",
    )
    attachment: float | None = Field(
        default=None,
        gt=0,
        le=1000,
        title="Attachment (λ)",
        description="How closely the field follows the greys on the pyramid levels. Unless "
        "given, it follows the contrast of each level.",
    )
    tightness: float = Field(
        default=0.1,
        gt=0,
        le=10,
        title="Tightness (θ)",
        description="How far the grey-value step may pull the field from the smooth one.",
    )
    time_step: float = Field(
        default=0.14,
        gt=0,
        le=1,
        title="Time step (τ)",
        description="Step of the solver on the pyramid levels. Above 1/6 it adds noise.",
    )
    warps: int = Field(
        default=3,
        ge=1,
        le=1000,
        title="Warps",
        description="How often the deformed scan is warped anew on each pyramid level.",
    )
    iterations: int = Field(
        default=15,
        ge=1,
        le=10_000,
        title="Iterations",
        description="Solver iterations after each warp on the pyramid levels.",
    )
    scheme: Literal["standard", "authors"] = Field(
        default="standard",
        title="Scheme",
        description="TV-L1 on the pyramid levels. MorphFlow's authors warp linearly, take the "
        "gradients of both scans, and keep the dual variable from level to level.",
    )
    dual_step: Literal["projected", "damped"] = Field(
        default="projected",
        title="Dual step",
        description="The paper prints the projected step. Its authors' program has the damped "
        "one, with one norm for all components, which leaves more noise.",
    )
    median: bool = Field(
        default=False,
        title="Wide median",
        description="Filter the field after each warp on the pyramid levels, over 5³ samples on "
        "the cubic lattice and 3³ on the others. It is slow, but takes out much noise.",
    )
    rigid: bool = Field(
        default=True,
        title="Find rigid motion",
        description="Find the shift and rotation of the whole specimen first.",
    )
    air_mask: bool = Field(
        default=True,
        title="Leave out air",
        description="Without a mask, find the air around the specimen and leave it out.",
    )
    grey_matching: bool = Field(
        default=True,
        title="Match greys",
        description="Allow for another grey scale, or for cupping, in the deformed scan.",
    )
    stabilise: bool = Field(
        default=True,
        title="Stabilise the levels",
        description="On the pyramid levels: smooth the scans, filter the field with a median, "
        "leave uniform strain unpenalised, and pass the field on without bias.",
    )
    finishing: bool = Field(
        default=True,
        title="Finishing",
        description="Fit the field to the greys of every voxel of the scans. Without it the result "
        "comes from the pyramid alone: the scans are read once, but thin cracks are missed.",
    )
    smoothness: float = Field(
        default=1.0,
        ge=0.05,
        le=20,
        title="Smoothness",
        description="Scales the smoothing of the finishing phase, which is set from the noise. "
        "Higher gives a calmer field; lower keeps fainter cracks.",
    )
    chain: bool = Field(
        default=False,
        title="Chain stages",
        description="Match each stage to the one before and compose the steps, where the "
        "deformation is too large for a direct match with the reference.",
    )

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise ValueError(_plain_message(error)) from None

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Return MorphFlow as its authors run it, with none of this project's additions.

        That is min-lifting and the dual step of their paper [1]_, with the scheme, the median and
        the example's values of their program: λ 10, θ 0.02, τ 0.125, 15 warps of 30 iterations.

        Parameters
        ----------
        **changes
            Settings that replace those of the preset.

        Returns
        -------
        Parameters

        References
        ----------
        .. [1] Nogatz, Redenbach and Schladitz, "MorphFlow: Estimating Motion in In Situ Tests of
           Concrete", arXiv:2310.11109.

        Examples
        --------
        >>> mf.Parameters.paper(end_level=3).finishing
        False
        """
        return cls(**(_PAPER | changes))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some settings changed.

        Parameters
        ----------
        **changes
            The new settings, which are checked like those of a new `Parameters`.

        Returns
        -------
        Parameters
        """
        return type(self)(**(self.model_dump() | changes))

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.start_level is not None and self.start_level < self.end_level:
            raise ValueError(
                f"start_level ({self.start_level}) must not be below end_level ({self.end_level})"
            )
        if self.operators is not None and self.pyramid not in ("min", "max"):
            raise ValueError(f"operators need the min or max pyramid, not {self.pyramid}")
        return self


def _plain_message(error: ValidationError) -> str:
    problems = []
    for problem in error.errors():
        text = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            text = f"{problem['loc'][0]} is unknown. Use {', '.join(Parameters.model_fields)}"
        elif problem["loc"]:
            text = f"{problem['loc'][0]} is {problem['input']!r}, but {text.replace('Input', 'it')}"
        problems.append(text)
    return f"Bad parameters: {'; '.join(problems)}."
