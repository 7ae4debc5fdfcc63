"""Bytes to text, in whatever encoding an editor, spreadsheet or logger saved."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

from driftmesh.readers import limits
from driftmesh.readers.files import File
from nodeagent.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western words have accents here and there. Other scripts are runs of high bytes.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4}|(?:[\x81-\x9f][\x40-\xff]){3}|[\x81\x8d\x8f\x90\x9d]")
_WESTERN_FALLBACK = "driftmesh-western"
_NAME_IT = "Name it with --encoding (such as cp1251, gbk, cp932 or cp949), or save the file as UTF-8."


def _decode_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error(_WESTERN_FALLBACK, _decode_as_western)


@dataclass(frozen=True)
class Text:
    """A text file that has been measured and found within the limits."""

    file: File
    encoding: str
    most_lines: int
    errors: str = "strict"
    notes: tuple[str, ...] = ()

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """The text, with every kind of line end as a newline."""
        try:
            with self.file.open() as stream, io.TextIOWrapper(stream, self.encoding, self.errors) as text:
                yield text
        except UnicodeError as error:
            raise InputError(
                f"{self.file.name}: the text is not valid {self.encoding}. "
                "Check --encoding, or save it as UTF-8."
            ) from error


def read_text(path: str | os.PathLike[str]) -> str:
    """A whole text file such as a scenario, in UTF-8, UTF-16 or a Western code page."""
    with measure_text(File(path), None, limits.TEXT_BYTES, "Save it as UTF-8.").open() as stream:
        return stream.read()


def measure_text(
    file: File, code_page: str | None, limit: limits.Limit = limits.TABLE_BYTES, remedy: str = _NAME_IT
) -> Text:
    """One quick pass that finds the encoding, counts lines and enforces the limits."""
    limit.check(file.size, file.name)
    wide = _wide_encoding(file.head)
    if wide is None and re.search(rb"[\x01-\x08\x0e-\x19].{0,40}[\x00-\x08\x0e-\x19]", file.head, re.DOTALL):
        raise InputError(
            f"{file.name}: this is not text, nor another format that driftmesh reads. Save it as CSV."
        )
    decoder = codecs.getincrementaldecoder(wide or "utf-8")("surrogateescape" if wide is None else "replace")
    size = lines = open_line = 0
    stray_line = foreign_line = None
    with file.open() as stream:
        while block := stream.read(limits.MIB):
            size += len(block)
            limit.check(size, file.name)
            if wide is None and block.isascii() and not decoder.getstate()[0]:
                ends = _ascii_line_ends(block)
            else:
                text = decoder.decode(block)
                if foreign_line is None and (stray := re.search("[\udc80-\udcff]", text)):
                    stray_line = stray_line or lines + 1 + _line_ends(text[: stray.start()])
                    if _is_foreign(text):
                        foreign_line = stray_line
                ends = _line_ends(text)
            lines += ends
            open_line = 0 if ends else open_line + len(block)
            limits.LINE_BYTES.check(open_line, f"{file.name}, line {lines + 1}")
            limits.ROWS.check(lines, file.name)
    if wide or (stray_line is None and not decoder.getstate()[0]):
        return Text(file, wide or "utf-8-sig", lines + 1)
    if code_page:
        return Text(file, code_page, lines + 1)
    if foreign_line:
        raise InputError(
            f"{file.name}, line {foreign_line}: the text is not UTF-8, and its code page cannot be told. "
            + remedy
        )
    note = f"{file.name} is not UTF-8 and was read as Windows-1252. If names look wrong, give --encoding."
    return Text(file, "utf-8-sig", lines + 1, _WESTERN_FALLBACK, (note,))


def _is_foreign(text: str) -> bool:
    """Whether the lines that are not UTF-8 cannot be Western text either."""
    damaged = [
        line for line in re.split("[\r\n]", text) if not line.isascii() and re.search("[\udc80-\udcff]", line)
    ]
    # Lines of a UTF-8 file with one stray byte keep their proper accents, which say nothing of a code page.
    mixed = [line for line in damaged if len(re.findall("[\udc80-\udcff]", line)) == 1]
    return len(mixed) < len(damaged) and bool(
        _NOT_WESTERN.search("\n".join(damaged).encode("utf-8", "surrogateescape"))
    )


def _line_ends(text: str) -> int:
    ends = text.count("\n")
    return ends + text.count("\r") - text.count("\r\n") if "\r" in text else ends


def _ascii_line_ends(block: bytes) -> int:
    """The same count, several times quicker."""
    content = np.frombuffer(block, np.uint8)
    ends = content == ord("\n")
    if b"\r" in block:
        ends |= (content == ord("\r")) & ~np.append(ends[1:], False)
    return int(np.count_nonzero(ends))


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
