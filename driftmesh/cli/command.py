"""What all subcommands do alike: refuse a repeated option, and say how to go on after Ctrl-C."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from typer.core import TyperCommand, TyperOption

from nodeagent.errors import InputError


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and isinstance(option, TyperOption) and not (option.multiple or option.is_flag):
                raise InputError(f"{option.opts[0]} is given {count} times, and takes one value. Keep one.")
        return super().parse_args(ctx, args)


class ResumableError(Exception):
    """The user stopped a run whose state is in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def arguments(self, given: Sequence[str]) -> list[str]:
        """Those that go on with the run."""
        kept = [word for word in given if word not in ("--overwrite", "--resume")]
        names_folder = any(word.partition("=")[0] == "--out" for word in kept)
        return [*kept, *(() if names_folder else ("--out", str(self.folder))), "--resume"]


@contextmanager
def resumable(folder: Path, state: Path) -> Iterator[None]:
    """`state` is the file that --resume needs."""
    try:
        yield
    except KeyboardInterrupt:
        if state.exists():
            raise ResumableError(folder) from None
        raise
