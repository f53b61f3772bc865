"""What is found for conjunction messages, and how it prints."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
from jaxtyping import Float

from jorbit.conjunctions.probability import Doubt
from jorbit.errors import visible
from jorbit.pickles import pickle_as

DISCLAIMER = "This is no official assessment. For one, ask the originator of the message."
NEGLIGIBLE = 1e-30
"""A smaller probability is not found accurately, and prints as less than this."""

_HEADINGS = (
    *("", "closest (UTC)", "objects", "miss (m)", "speed (m/s)", "radius (m)"),
    *("probability", "classical", "remarks"),
)
_ALIGNMENTS = "><<>>>>><"
_REMARK_WIDTH = 100


def probability_text(probability: float) -> str:
    """Return a probability to three digits."""
    return f"<{NEGLIGIBLE:.0e}" if probability < NEGLIGIBLE else f"{probability:.2e}"


@pickle_as("ConjunctionRisk")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConjunctionRisk:
    """The chance of a collision in one message."""

    file: str
    message_id: str
    objects: tuple[str, str]
    tca_utc: str
    """The message's time of closest approach, as ISO text."""
    jd_tdb: float
    miss_m: float
    """The distance between the two states at that time."""
    speed_m_s: float
    radius_m: float
    """The hard-body radius of both objects together."""
    probability: float
    probability_2d: float
    """The classical value, for straight paths and errors that are normal in the position."""
    span_s: tuple[float, float]
    """The first and last times that `probability` covers, from the closest approach."""
    doubt: Doubt
    remarks: tuple[str, ...]
    plane_miss_m: Float[np.ndarray, " 2"]
    """The second object's place in the encounter plane, on the errors' minor and major axes."""
    plane_covariance_m2: Float[np.ndarray, "2 2"]

    def record(self) -> dict[str, Any]:
        """Return all but the encounter plane by name, as `jorbit risk --json` prints it."""
        fields = {key: value for key, value in vars(self).items() if not key.startswith("plane")}
        return fields | {"doubt": self.doubt.name.lower() if self.doubt else None}

    def __repr__(self) -> str:
        headline = (
            f"{' and '.join(self.objects)}, {self.tca_utc} UTC: "
            f"probability {probability_text(self.probability)} "
            f"(classical {probability_text(self.probability_2d)}), "
            f"{self.miss_m:,.0f} m apart at {self.speed_m_s:,.1f} m/s"
        )
        return "\n  ".join(map(visible, [headline, *self.remarks]))


@pickle_as("ConjunctionRisks")
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConjunctionRisks:
    """The risks of some conjunction messages. It prints as `jorbit risk` does."""

    risks: tuple[ConjunctionRisk, ...]
    """One for each message that was assessed, in the order given."""
    notes: tuple[str, ...] = ()
    """All that was reported, such as why any other message was not."""

    def __repr__(self) -> str:
        # Many messages share a remark, so each is written once under a number.
        remarks = dict.fromkeys(remark for risk in self.risks for remark in risk.remarks)
        marks = {remark: f"[{number}]" for number, remark in enumerate(remarks, 1)}
        rows: list[tuple[str, ...]] = [_HEADINGS]
        rows += [_cells(number, risk, marks) for number, risk in enumerate(self.risks, 1)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(map("{:{}{}}".format, row, _ALIGNMENTS, widths)).rstrip() for row in rows
        ]
        lines.append("")
        for remark, mark in marks.items():
            lines += textwrap.wrap(
                f"{mark} {visible(remark)}", _REMARK_WIDTH, subsequent_indent="    "
            )
        return "\n".join([*lines, DISCLAIMER])


def _cells(number: int, risk: ConjunctionRisk, marks: dict[str, str]) -> tuple[str, ...]:
    return (
        str(number),
        risk.tca_utc.partition(".")[0],
        visible(", ".join(risk.objects)),
        f"{risk.miss_m:,.0f}",
        f"{risk.speed_m_s:,.1f}",
        f"{risk.radius_m:.4g}",
        probability_text(risk.probability),
        probability_text(risk.probability_2d),
        "".join(marks[remark] for remark in risk.remarks),
    )
