"""The table of output fields. The Dataset, CfRadial, the plots and the command all read it.

It imports no library, because `cvxpsd --help` lists the fields.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Literal, NamedTuple

from cvxpsd.radar.pipeline.status import Cause, Estimator, Status

# The axes that a field has after those of the gates.
GATE = ()
SOURCE = ("source",)
SPECTRUM = ("source", "frequency")

VELOCITY = "m s-1"
METERS_PER_SECOND = "meters per second"  # as CfRadial spells it

Need = Literal["errors", "dual_pol"]


class CfRadial(NamedTuple):
    """A field's variable in CfRadial 1.4. The standard name is empty if there is none."""

    name: str
    standard_name: str
    units: str


class Display(NamedTuple):
    """How a field is drawn.

    Attributes:
        label: of an axis or a colour bar. {} stands for the direction of positive velocities.
        colormap: one of cmweather's, as Py-ART uses them.
        scale: where the default colour scale is pinned, if anywhere.
        in_overview: whether the command's picture has a panel for it.
    """

    label: str
    colormap: str
    scale: Literal["free", "centred", "from zero"] = "free"
    in_overview: bool = False


@dataclass(frozen=True)
class Field:
    """One variable of a result.

    Attributes:
        units: as CF writes them. Power is in the square of the samples' own unit, which is "1".
        axes: GATE, SOURCE or SPECTRUM.
        needs: what the method or the radar must have, for the field to be in a result.
        prt_power: under dual PRF, it scales as this power of the ray's pulse interval.
        signed: whether it changes sign with the direction of positive velocities.
        blank: its value in a gate that has no usable samples.
        flags: the meanings of its values, if it is a CF flag.
        column, digits: its title and decimals in the table that the command prints for one gate.
    """

    name: str
    long_name: str
    units: str = "1"
    axes: tuple[str, ...] = SOURCE
    needs: tuple[Need, ...] = ()
    prt_power: int = 0
    signed: bool = False
    dtype: str = "float64"
    blank: float = math.nan
    flags: type[IntEnum] | None = None
    cfradial: CfRadial | None = None
    display: Display | None = None
    column: str | None = None
    digits: int = 2

    def in_hertz(self) -> "Field":
        """The field as it is for a series with no wavelength, which has no velocities."""
        if self.units != VELOCITY:
            return self
        display = self.display
        if display is not None:
            label = display.label.replace("Velocity (m/s, positive {})", "Frequency (Hz)")
            display = display._replace(label=_in_hertz(label))
        return replace(
            self,
            name=_in_hertz(self.name),
            long_name=_in_hertz(self.long_name.replace("radial ", "")),
            units="Hz",
            display=display,
            column=self.column and _in_hertz(self.column.replace("velocity", "mean")),
        )


def _in_hertz(text: str) -> str:
    return text.replace("velocity", "frequency").replace("m/s", "Hz")


def _error(
    name: str,
    long_name: str,
    exported: str,
    label: str,
    units: str,
    need: Need = "errors",
    prt_power: int = 0,
) -> Field:
    """The standard error of the field `name`."""
    exported_units = {VELOCITY: METERS_PER_SECOND, "degree": "degrees"}.get(units, units)
    return Field(
        f"{name}_error",
        f"standard error of the {long_name}",
        units,
        needs=(need,),
        prt_power=prt_power,
        cfradial=CfRadial(f"{exported}_ERR", "", exported_units),
        display=Display(f"Error of {label}", "NWS_SPW", "from zero"),
    )


def _count(name: str, long_name: str) -> Field:
    return Field(name, long_name, axes=GATE, dtype="int32", blank=0)


def _flag(name: str, long_name: str, blank: IntEnum) -> Field:
    return Field(name, long_name, axes=GATE, dtype="int8", blank=blank, flags=type(blank))


_STORED = [
    Field("psd", "power spectral density, without noise", "Hz-1", SPECTRUM, prt_power=1),
    Field(
        "power", "signal power", display=Display("Power (dB)", "HomeyerRainbow"), column="power dB"
    ),
    Field(
        "total_power",
        "signal power before any filter",
        display=Display("Total power (dB)", "HomeyerRainbow"),
    ),
    Field(
        "snr",
        "signal-to-noise ratio in a beam steered at the source",
        "dB",
        cfradial=CfRadial("SNR", "signal_to_noise_ratio", "dB"),
        display=Display("SNR (dB)", "HomeyerRainbow"),
        column="SNR dB",
    ),
    Field(
        "sqi",
        "signal quality index, the correlation of one pulse with the next",
        cfradial=CfRadial("SQI", "normalized_coherent_power", "1"),
        display=Display("Signal quality index", "RefDiff"),
    ),
    Field(
        "mean_velocity",
        "circular mean radial velocity",
        VELOCITY,
        prt_power=-1,
        signed=True,
        cfradial=CfRadial(
            "VEL", "radial_velocity_of_scatterers_away_from_instrument", METERS_PER_SECOND
        ),
        display=Display("Velocity (m/s, positive {})", "BuDRd18", "centred", in_overview=True),
        column="velocity m/s",
    ),
    Field(
        "spectrum_width",
        "spectrum width",
        VELOCITY,
        prt_power=-1,
        cfradial=CfRadial("WIDTH", "doppler_spectrum_width", METERS_PER_SECOND),
        display=Display("Spectrum width (m/s)", "NWS_SPW", "from zero", in_overview=True),
        column="width m/s",
    ),
    _error("power", "power", "POWER", "the power (dB)", "dB"),
    _error("mean_velocity", "mean velocity", "VEL", "the velocity (m/s)", VELOCITY, prt_power=-1),
    _error("spectrum_width", "spectrum width", "WIDTH", "the width (m/s)", VELOCITY, prt_power=-1),
    Field(
        "zdr",
        "differential reflectivity, H over V",
        "dB",
        needs=("dual_pol",),
        cfradial=CfRadial("ZDR", "log_differential_reflectivity_hv", "dB"),
        display=Display("ZDR (dB)", "RefDiff", in_overview=True),
        column="ZDR dB",
    ),
    Field(
        "phidp",
        "differential phase, of V times conjugate H",
        "degree",
        needs=("dual_pol",),
        cfradial=CfRadial("PHIDP", "differential_phase_hv", "degrees"),
        display=Display("ΦDP (°)", "Wild25", in_overview=True),
        column="ΦDP °",
    ),
    Field(
        "rhohv",
        "correlation coefficient of H and V",
        needs=("dual_pol",),
        cfradial=CfRadial("RHOHV", "cross_correlation_ratio_hv", "1"),
        display=Display("ρHV", "RefDiff", in_overview=True),
        column="ρHV",
        digits=3,
    ),
    _error("zdr", "differential reflectivity", "ZDR", "ZDR (dB)", "dB", "dual_pol"),
    _error("phidp", "differential phase", "PHIDP", "ΦDP (°)", "degree", "dual_pol"),
    _error("rhohv", "correlation coefficient", "RHOHV", "ρHV", "1", "dual_pol"),
    Field("noise", "noise variance of one element's sample", axes=GATE),
    Field("noise_v", "noise variance of one element's V sample", axes=GATE, needs=("dual_pol",)),
    Field("floor", "noise and all else that hides a weak echo, in one element's sample", axes=GATE),
    Field("dynamic_range", "power of the strongest beam over the floor", "dB", GATE),
    Field(
        "clutter_power",
        "power of the clutter that was removed from one element's sample",
        "1",
        GATE,
    ),
    Field("clutter_ratio", "power of the samples over their power without the clutter", "dB", GATE),
    Field("misfit", "share of the power that the model cannot explain", axes=GATE),
    Field("gain_error", "rms error found in the elements' gains, as a share of each", axes=GATE),
    Field(
        "outside", "share of the echoes' power that lies outside or between the angles", "1", GATE
    ),
    _count("missing_pulses", "pulses left out of the fit"),
    _count("dead_elements", "elements left out of the fit"),
    _count("clutter_order", "polynomials removed as clutter"),
    replace(
        _flag("estimator", "what the spectrum was taken from", Estimator.PEAKS),
        axes=SOURCE,
        needs=("errors",),
    ),
    _flag("misfit_cause", "likely cause of the misfit", Cause.NONE),
    _flag("status", "outcome for the gate", Status.BAD_DATA),
]
# These are not stored. They follow from the powers, the range and the radar constant.
_DERIVED = [
    Field(
        "reflectivity",
        "equivalent reflectivity factor",
        "dBZ",
        cfradial=CfRadial("DBZ", "equivalent_reflectivity_factor", "dBZ"),
        display=Display("Reflectivity (dBZ)", "HomeyerRainbow"),
    ),
    Field(
        "total_reflectivity",
        "equivalent reflectivity factor before any filter",
        "dBZ",
        cfradial=CfRadial("DBZ_TOT", "", "dBZ"),
    ),
    Field(
        "clutter_correction",
        "power after the clutter filter over that before it",
        "dB",
        cfradial=CfRadial("CCOR", "", "dB"),
    ),
]

FIELDS = {field.name: field for field in [*_STORED, *_DERIVED]}
DISPLAYS = {name: field.display for name, field in FIELDS.items() if field.display}


def fields_of(
    *, errors: bool, dual_pol: bool, hertz: bool, outputs: Mapping[str, str]
) -> dict[str, Field]:
    """The fields of one result, in order, by their names in `FIELDS`.

    Args:
        errors: whether the method gives standard errors.
        dual_pol: whether the radar has H and V.
        hertz: whether it has no wavelength. A field's own `name` may then differ from its key.
        outputs: the name and meaning of each number that the method reports for a gate.
    """
    has = {"errors": errors, "dual_pol": dual_pol}
    fields = [field for field in _STORED if all(has[need] for need in field.needs)]
    fields += [Field(name, long_name, axes=GATE) for name, long_name in outputs.items()]
    fields.sort(key=lambda field: field.dtype != "float64")  # counts and flags come last
    return {field.name: field.in_hertz() if hertz else field for field in fields}
