"""Warnings' texts with their masks."""

import numpy as np

from polars_npq._rows.caveats import Caveats

FIRST, LAST = np.array([True, False, False]), np.array([False, False, True])


def plain(caveats):
    assert isinstance(caveats, Caveats)
    return [(text, mask.astype(int).tolist()) for text, mask in caveats.items()]


def test_a_merge_keeps_both_masks_of_a_text_and_changes_neither_side():
    left, right = Caveats(a=FIRST), {"b": FIRST, "a": LAST}
    assert plain(left | right) == [("a", [1, 0, 1]), ("b", [1, 0, 0])]
    assert plain(right | left) == [("b", [1, 0, 0]), ("a", [1, 0, 1])]
    merged = left
    merged |= right
    assert plain(merged) == plain(left | right)
    assert plain(left) == [("a", [1, 0, 0])]


def test_a_caveat_does_not_apply_to_a_stacked_result_that_lacks_it():
    stacked = Caveats.stacked([{"a": FIRST}, {"b": np.array(True)}], [(3,), (2,)])
    assert plain(stacked) == [("a", [1, 0, 0, 0, 0]), ("b", [0, 0, 0, 1, 1])]


def test_each_row_has_the_text_of_its_own_caveats():
    caveats = Caveats(a=FIRST | LAST, b=LAST, never=FIRST & LAST)
    assert caveats.texts(3).tolist() == ["a", None, "a. b"]
    assert Caveats().texts(2).tolist() == [None, None]
