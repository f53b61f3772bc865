"""How a fit, a transfer or an integration ended."""

import enum

from jorbit.pickles import pickle_as


@pickle_as("Status")
class Status(enum.IntEnum):
    """The outcome of one problem. Results hold these as integer arrays, one per batch member."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    POOR_FIT = 2
    UNDETERMINED = 3
    INVALID_INPUT = 4
    COLLINEAR = 5
    NO_SOLUTION = 6
    IMPACT = 7
    STEP_LIMIT = 8
    OUT_OF_RANGE = 9
    EARTH_SATELLITE = 10
    UNPHYSICAL = 11

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else self.name

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solution converged.",
    Status.NOT_CONVERGED: (
        "The optimiser stopped short of a minimum. Look for a wrong row, or fit a shorter arc."
    ),
    Status.POOR_FIT: (
        "The best orbit found misses the data by more than their errors allow. "
        "Check the sigmas, the units and the dynamics, or fit a shorter arc."
    ),
    Status.UNDETERMINED: "The data do not determine the orbit. Add observations over a longer arc.",
    Status.INVALID_INPUT: (
        "The input holds a value that is not finite or not allowed, or too few distinct times."
    ),
    Status.COLLINEAR: (
        "The positions lie on one line through the centre, so no plane is defined. Move one."
    ),
    Status.NO_SOLUTION: "The flight is too short for that many revolutions. Ask for fewer.",
    Status.IMPACT: "The path hits a body, and ends there.",
    Status.STEP_LIMIT: (
        "The integrator ran out of steps, as on a tight orbit. Ask for a shorter span."
    ),
    Status.OUT_OF_RANGE: (
        "The path leaves the dates that were loaded for the planets or the Earth, or that its "
        "table covers. Load a wider span, or ask for dates within it."
    ),
    Status.EARTH_SATELLITE: (
        "The object seems to orbit the Earth, so elements about the Sun do not describe it."
    ),
    Status.UNPHYSICAL: (
        "The orbit that fits is far too fast for any real body. "
        "Check the units, the times and the centre, and that all rows are of one object."
    ),
}
