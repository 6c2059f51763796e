"""From a file's bytes to numbered lines and checked numbers: what all formats share."""

from __future__ import annotations

import codecs
import hashlib
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from coflow.arrays import Floats
from coflow.errors import InputError
from coflow.formats import limits
from coflow.formats.read_options import SIZE_UNITS, TIME_UNITS, ReadOptions

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = (
    (re.compile(rb"\x1f\x8b"), "gunzip"),
    (re.compile(rb"BZh[1-9]1AY"), "bunzip2"),
    (re.compile(rb"\xfd7zXZ"), "unxz"),
    (re.compile(rb"\x28\xb5\x2f\xfd"), "unzstd"),
    (re.compile(rb"PK\x03\x04"), "unzip"),
)
# What a download leaves when it was given the address of a page about the trace.
_NOT_THE_FILE = re.compile(r"\s*(<!doctype html|<html|version https://git-lfs|404: not found)", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_LINE = re.compile(r"^.*$", re.MULTILINE)
# A '#' inside a word is data: some formats use it as a separator.
_COMMENT = re.compile(r"(?<!\S)#")


@dataclass(frozen=True, slots=True)
class Line:
    """One line that holds data, without its comment or outer spaces."""

    path: str
    number: int
    text: str

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {message}")

    def whole(self, word: str, what: str, least: int, most: int) -> int:
        """`word` as a whole number from `least` to `most`."""
        digits = word.removeprefix("-")
        if not (digits.isascii() and digits.isdigit()):
            raise self.error(f"{what} is {quoted(word)}: write a whole number, {least:,} to {most:,}")
        if len(digits) > 30 or not least <= int(word) <= most:
            raise self.error(f"{what} is {quoted(word)}, which is out of range: use {least:,} to {most:,}")
        return int(word)

    def amount(self, word: str, what: str) -> float:
        """`word` as a size, time or weight."""
        try:
            value = float(word) if word.isascii() and "_" not in word else math.nan
        except ValueError:
            value = math.nan
        if not 0 <= value <= limits.MAX_AMOUNT:
            raise self.error(
                f"{what} is {quoted(word)}: write a finite number from 0 to {limits.MAX_AMOUNT:g}, "
                "such as 12.5"
            )
        return abs(value)  # "-0" is 0


@dataclass(frozen=True)
class Source:
    """A decoded trace file that has at least one line of data, and what was assumed in reading it."""

    path: str
    sha256: str
    text: str
    options: ReadOptions = field(default_factory=ReadOptions)
    assumptions: list[str] = field(default_factory=list)

    @staticmethod
    def open(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Source:
        name = os.fspath(path)
        data = _read(name)
        source = Source(name, hashlib.sha256(data).hexdigest(), _decode(name, data), options or ReadOptions())
        if next(source.lines(), None) is None:
            raise InputError(f"{name} is empty, or has only comments: give a trace with at least one coflow")
        return source

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error about a line, or about the whole file."""
        return InputError(f"{self.path}{'' if line is None else f', line {line}'}: {message}")

    def assume(self, sentence: str) -> None:
        """Note something that the file left open, for `coflow inspect` to show."""
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def seconds(self, times: ArrayLike, unit: str, why: str = "as is usual in this format") -> Floats:
        """Times in the user's unit, or else in `unit` for the reason `why`, as seconds."""
        return self._convert("time", times, TIME_UNITS, self.options.time_unit, unit, why)

    def megabytes(self, sizes: ArrayLike, unit: str, why: str = "as is usual in this format") -> Floats:
        """Sizes in the user's unit, or else in `unit` for the reason `why`, as MB."""
        return self._convert("size", sizes, SIZE_UNITS, self.options.size_unit, unit, why)

    def _convert(
        self,
        what: str,
        values: ArrayLike,
        units: dict[str, tuple[int, int]],
        given: str | None,
        unit: str,
        why: str,
    ) -> Floats:
        option = f"--{what}-unit"
        reason = f"as {option} says" if given else f"{why} ({option} overrides)"
        self.assume(f"{what.capitalize()}s are in {given or unit}, {reason}")
        times, over = units[given or unit]
        converted = np.asarray(values, np.float64) * times / over
        if converted.max(initial=0) > limits.MAX_AMOUNT:
            raise self.error(
                f"a {what} of {np.max(values):g} {given or unit} is over the limit of {limits.MAX_AMOUNT:g} "
                f"{'s' if what == 'time' else 'MB'}: check {option}"
            )
        return converted

    def lines(self) -> Iterator[Line]:
        """The lines that hold data, numbered as an editor does."""
        for number, match in enumerate(_LINE.finditer(self.text), 1):
            text = match[0]
            if "#" in text:
                text = _COMMENT.split(text, maxsplit=1)[0]
            if text := text.strip():
                line = Line(self.path, number, text)
                # Bytes in another code page do no harm in a comment, so only data is held to UTF-8.
                if "\ufffd" in text:
                    raise line.error("this is not valid text: save the file as UTF-8")
                yield line


def quoted(word: str) -> str:
    """A piece of the file, short and safe to print."""
    return repr(word if len(word) <= 40 else word[:40] + "...")


def _read(path: str) -> bytes:
    most = limits.MAX_FILE_BYTES
    try:
        with open(path, "rb") as file:
            # A pipe states no size, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= most and len(data := file.read(most + 1)) <= most:
                return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder: name a trace file in it") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the path and its rights") from None
    raise InputError(f"{path} is over the limit of {most / 2**20:g} MB for a trace: split it")


def _decode(path: str, data: bytes) -> str:
    for signature, program in _PACKED:
        if signature.match(data):
            raise InputError(f"{path} is compressed: unpack it with {program} first")
    if re.match(rb"([\t-~]\x00){4}|(\x00[\t-~]){4}", data):
        raise InputError(f"{path} looks like UTF-16 with no byte-order mark: save it as UTF-8")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    text = data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    # A mark doubles when a file is converted twice, and Windows' `copy` ends a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if _NOT_THE_FILE.match(text):
        raise InputError(f"{path} is a web page or a Git LFS pointer, not a trace: download the raw file")
    if control := _CONTROL.search(text):
        line = Line(path, text.count("\n", 0, control.start()) + 1, "")
        raise line.error(f"this is binary data ({control[0]!r}), not a trace: give a text file, in UTF-8")
    return text
