"""Percentages of baseline, which become the ratios to baseline that models predict.

A percent change x is the ratio 1 + x/100, and x percent of baseline is the ratio x/100. A table
says which it holds in a header, a unit, a title or an observable's name, all in the same words.
"""

import re
from typing import Literal

PercentKind = Literal["", "change", "of baseline"]
# The ratio that 0 % stands for.
RATIO_AT_ZERO: dict[PercentKind, float] = {"change": 1.0, "of baseline": 0.0}
# The unit of a percentage once it is converted.
RATIO = "ratio"

_PERCENT = r"(?:%|(?<![a-z])(?:per ?cent(?:age)?|pct))"
_BASELINE = r"(?:baseline|bl|day 0)(?![a-z])"
_FROM_BASELINE = rf"[ _]?(?:from|vs\.?|versus|over|relative to)[ _]?{_BASELINE}"
# A change "from placebo" or "per year" is not one from baseline.
_FROM_NOTHING_ELSE = r"(?![a-z]|[ _]?(?:from|vs|versus|over|relative|per|/))"
_WORDINGS: dict[PercentKind, re.Pattern[str]] = {
    "change": re.compile(
        rf"(?:{_PERCENT}[ _]?(?:change|chg|cfb|Δ)|Δ ?%|(?<![a-z])(?:pchg|pcfb))"
        rf"(?:{_FROM_BASELINE}|{_FROM_NOTHING_ELSE})(?: (?:in|of)\b)?"
        rf"|(?:change{_FROM_BASELINE}|(?<![a-z])cfb)[, ]*(?:\(%\)|\[%\]|(?:in )?%)"
        rf"|{_PERCENT}{_FROM_BASELINE}",
        re.IGNORECASE,
    ),
    "of baseline": re.compile(rf"{_PERCENT}[ _]?(?:of[ _]?)?{_BASELINE}", re.IGNORECASE),
}
_PERCENT_UNIT = re.compile(_PERCENT, re.IGNORECASE)
_LOOSE_ENDS = re.compile(r"[(\[][ ,;%]*[)\]]|(?<=[(\[])[ ,;]+|[ ,;]+(?=[)\]])")


def split_percentage(text: str) -> tuple[str, PercentKind]:
    """A text without its words for a percentage of baseline, and the kind that they name."""
    for kind, wording in _WORDINGS.items():
        if wording.search(text):
            rest = without(wording, text)
            # The second half of "% change in CTX from baseline".
            return without(re.compile(_FROM_BASELINE, re.IGNORECASE), rest), kind
    return text, ""


def without(words: re.Pattern[str], text: str) -> str:
    """A text without some words, or the brackets and punctuation that held them."""
    rest = _LOOSE_ENDS.sub("", words.sub(" ", text))
    return " ".join(rest.split()).strip(" _,:;-")


def is_percent(unit: str) -> bool:
    """Whether a unit is percent, of no stated kind."""
    return bool(_PERCENT_UNIT.fullmatch(unit))


def is_own_change(observable: str) -> bool:
    """Whether an observable is itself a change, as `BV_change` is, and so never a ratio."""
    return observable.lower().endswith("change")
