"""Cells of a workbook that show other than they hold: percentages, formulas and merged cells.

Each is an ordinary number or string to code that does not ask. What it means depends on its
column's role, which is not known when the workbook is read, so the cell carries the fact.
"""


class Percentage(float):
    """A number that its sheet shows as a percentage. It is 0.05 where the sheet shows 5%."""

    __slots__ = ()


class Uncalculated(str):
    """The text of a formula whose value was never stored."""

    __slots__ = ()


class _Copy:
    __slots__ = ()


class _CopiedInt(_Copy, int):
    __slots__ = ()


class _CopiedFloat(_Copy, float):
    __slots__ = ()


class _CopiedPercentage(_Copy, Percentage):
    __slots__ = ()


class _CopiedText(_Copy, str):
    __slots__ = ()


def merged_copy(cell: object) -> object:
    """What a cell that is merged downwards holds in the rows under its first."""
    if isinstance(cell, Percentage):
        return _CopiedPercentage(cell)
    if isinstance(cell, str):
        return _CopiedText(cell)
    if isinstance(cell, float):
        return _CopiedFloat(cell)
    return _CopiedInt(cell) if type(cell) is int else cell


def is_merged_copy(cell: object) -> bool:
    """Whether a number or a text only repeats a merged cell from a row above.

    A time, a sigma or a dose holds for each row that it spans. A measured value was measured once.
    """
    return isinstance(cell, _Copy)
