"""The flags that several commands share."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

File = Annotated[
    Path,
    Argument(metavar="FILE", help="NumPy, MATLAB, HDF5, NetCDF, SigMF, IWRF, RVP8, text or raw."),
]
RadarName = Annotated[
    str | None, Option("--radar", help="'pawr' or a TOML file; else the file's own.")
]
Wavelength = Annotated[float | None, Option(help="In metres.")]
Prt = Annotated[str | None, Option(help="Seconds between pulses; a list if they are uneven.")]
Frequency = Annotated[str | None, Option(help="In place of --wavelength, such as 9.4e9 or 9.4GHz.")]
Prf = Annotated[str | None, Option(help="In place of --prt: pulses a second.")]
Polarizations = Annotated[str | None, Option(help="HV for an axis of both; HVHV or HHVV in turn.")]
Pulses = Annotated[int | None, Option(help="In each ray of IWRF or RVP8; else the file's own.")]
Mode = Annotated[int | None, Option(help="Which of such a file's modes; cvxpsd info lists them.")]
Elements = Annotated[int | None, Option(help="How many a uniform line array has.")]
Spacing = Annotated[float | None, Option(help="Metres between elements.")]
Angles = Annotated[str | None, Option(help="Degrees, as --angles=first:last:count or a list.")]
Mixing = Annotated[str | None, Option(help="A calibrated matrix: a file, or a variable in FILE.")]
Subarray = Annotated[str | None, Option(help="Use only elements first:end, end excluded.")]
Clutter = Annotated[bool, Option("--clutter", help="Remove a zero-velocity echo.")]

ClutterWidth = Annotated[
    float | None, Option(help="As --clutter, for clutter up to this wide, in m/s.")
]
Mask = Annotated[
    bool, Option("--mask/--no-mask", help="In CfRadial, leave out the moments of marked gates.")
]
Var = Annotated[str | None, Option(help="The variable that holds the I/Q; or two, as H,V.")]
Axes = Annotated[str | None, Option(help="Their names as stored, such as gate,element,pulse.")]
Dtype = Annotated[str | None, Option(help="Of raw binary, such as int16, >i2 or complex64.")]
Shape = Annotated[str | None, Option(help="Of raw binary, in complex samples, such as -1,8,128.")]
Gate = Annotated[
    str | None, Option(help="One gate, counted from 0; 3,60 if there are two gate axes.")
]
Result = Annotated[Path, Argument(metavar="RESULT", help="A .nc or .zarr from cvxpsd estimate.")]
Unfold = Annotated[bool, Option("--unfold", help="Undo aliasing across the sources.")]
Seed = Annotated[int, Option(help="The same seed gives the same samples.")]

_RADAR_KEYS = (
    *("wavelength", "frequency", "prt", "prf"),
    *("elements", "spacing", "angles", "mixing", "polarizations"),
)


@dataclass(frozen=True)
class Given:
    """What the flags say of the radar, and of how to read a file."""

    keys: dict[str, Any]  # of the radar
    radar_name: str | None = None
    var: str | None = None
    axes: str | None = None
    dtype: str | None = None
    shape: str | None = None
    pulses: int | None = None
    mode: int | None = None
    ranges: str | None = None
    subarray: str | None = None
    gate: str | None = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Given":
        """From a command's `locals()`."""
        keys = {key: arguments[key] for key in _RADAR_KEYS if arguments.get(key) is not None}
        return cls(keys, **{f.name: arguments.get(f.name) for f in fields(cls)[1:]})
