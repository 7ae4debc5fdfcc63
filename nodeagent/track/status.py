"""Why a calibration or a track is, or is not, to be trusted."""

from enum import IntEnum


class Status(IntEnum):
    """The numbers are stored, so only add to them."""

    OK = 0
    UNANCHORED = 1
    """Right up to an affine map."""
    WARMING_UP = 2
    """Fewer than four objects have been seen by the same six sensors."""
    PARALLEL = 3
    CONCURRENT = 4
    AMBIGUOUS = 5
    """Another answer, far from this one, fits about as well."""
    INCONSISTENT = 6
    """No straight tracks at constant speed fit the times."""
    UNCERTAIN = 7
    """The standard errors are too large for the answer to mean much."""
    TOO_FEW = 8
    UNCHECKED = 9
    """Exactly four crossings: they fit whether or not one is false."""
    CROWDED = 10
    """Several objects passed as one."""
    WEAK_ANCHORS = 11
    WRONG_ANCHORS = 12
