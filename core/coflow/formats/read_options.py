"""What a user can say about a trace that the file does not."""

from __future__ import annotations

from dataclasses import dataclass

from coflow.errors import InputError

# Each unit as a multiplier and a divisor, so that 1500 ms is exactly 1.5 s.
TIME_UNITS = {
    "ns": (1, 10**9),
    "us": (1, 10**6),
    "ms": (1, 1000),
    "s": (1, 1),
    "min": (60, 1),
    "h": (3600, 1),
}
SIZE_UNITS = {"B": (1, 2**20), "KB": (1, 1024), "MB": (1, 1), "GB": (1024, 1), "TB": (2**20, 1)}
_OTHER_SPELLINGS = {"byte": "B", "bytes": "B", "kib": "KB", "mib": "MB", "gib": "GB", "tib": "TB", "µs": "us"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Overrides for reading a trace. None leaves the matter to the file, or to its format's custom."""

    format: str | None = None
    time_unit: str | None = None
    size_unit: str | None = None
    decimal_mark: str | None = None

    def __post_init__(self) -> None:
        if self.decimal_mark not in (None, "point", "comma"):
            raise InputError(f"--decimal-mark must be point or comma, not {self.decimal_mark!r}")
        for name, units in ("time_unit", TIME_UNITS), ("size_unit", SIZE_UNITS):
            if (given := getattr(self, name)) is None:
                continue
            option = "--" + name.replace("_", "-")
            if given[-1:] == "b" and given[:-1] in ("K", "M", "G", "T"):
                raise InputError(f"{option} {given} could mean bits: write {given.upper()} for bytes")
            known = {unit.lower(): unit for unit in units}
            unit = known.get(_OTHER_SPELLINGS.get(given.lower(), given).lower())
            if unit is None:
                raise InputError(f"{option} must be one of {', '.join(units)}, not {given!r}")
            object.__setattr__(self, name, unit)
