"""The two tools that the claims rest on."""

import numpy as np
import pytest

from bonejax.paper.presentation import rounds_to
from bonejax.paper.solves import find_zeros


@pytest.mark.parametrize(
    ("values", "holds"),
    [([1.234], True), ([1.236], False), ([np.nan], False), ([], False), ([1.23, 1.23], False)],
)
def test_a_quoted_number_holds_only_to_its_last_digit(values, holds):
    claim = rounds_to("it is {}", values, [1.23], 2, " pM")
    assert (claim.claim, claim.holds) == ("it is 1.23 pM", holds)


def test_each_zero_is_found_once():
    assert find_zeros(np.sin, np.linspace(1, 7, 7)) == pytest.approx([np.pi, 2 * np.pi], abs=1e-12)
    assert find_zeros(lambda x: x - 2, np.arange(5.0)) == pytest.approx([2])
    assert find_zeros(np.exp, np.arange(5.0)) == []
