"""What a user can say about a file that the file does not say itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Each field settles one ambiguity, and is the command-line option of the same name."""

    timezone: str | None = None
    """The zone of stamps that name none: `Europe/Berlin` or `+01:00`."""
    variable: str | None = None
    """The variable or column that holds the values, where several could."""
