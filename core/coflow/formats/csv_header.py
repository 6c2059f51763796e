"""Which column of a CSV trace is which."""

from __future__ import annotations

from difflib import get_close_matches

from coflow.formats.csv_columns import COLUMNS, Column, meanings, plain
from coflow.formats.csv_table import Table
from coflow.formats.source import quoted


def column_places(table: Table) -> dict[str, int]:
    """Where each known column stands, in the order of `COLUMNS`."""
    source, places = table.source, {}
    found = [meanings().get(plain(title)) for title in table.titles]
    for column in COLUMNS:
        ranked = sorted((one.rank, at) for at, one in enumerate(found) if one and one.column is column)
        if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
            both = " and ".join(quoted(table.titles[at]) for _, at in ranked[:2])
            raise source.error(f"{both} could each be {column.name}: remove or rename one", table.line)
        if ranked:
            places[column.name] = ranked[0][1]
    unused = [title for at, title in enumerate(table.titles) if title and at not in places.values()]
    for column in COLUMNS:
        if column.name not in places:
            _check_absent(table, column, unused)
        elif plain(title := table.titles[places[column.name]]) != plain(column.name):
            source.assume(f"The column {quoted(title)} stands for {column.name}")
    if unused:
        source.assume(f"Columns left unread: {', '.join(map(quoted, unused[:20]))}")
    return places


def _check_absent(table: Table, column: Column, unused: list[str]) -> None:
    """Refuse a missing column that is needed, or that seems to be there under a name that we cannot read."""
    stems = [stem for stem in column.stems.split() if len(stem) > 3]
    for title in unused:
        word = plain(title)
        like = word.startswith(tuple(stems)) or get_close_matches(word, [*stems, plain(column.name)], 1, 0.82)
        if like and word not in meanings() and not column.name.startswith(("flow_", "format_")):
            raise table.source.error(
                f"the column {quoted(title)} is unknown, or its unit is: rename it {column.name!r} if it is "
                "that, or else remove it",
                table.line,
            )
    if column.required:
        raise table.source.error(f"the header has no column {column.name!r}: add or rename one", table.line)
