"""These tests check that ``Options`` expands ``plain`` and refuses faulty values."""

from dataclasses import replace

import pytest

from torchscale import InputError, Options


def test_plain_is_short_for_three_options():
    assert Options(plain=True) == Options(order=0, field_order=0, scan=False)
    assert replace(Options(plain=True, order=0), order=1).order == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plain": True, "order": 2}, "leave out plain"),
        ({"plain": "yes"}, "true or false"),
        ({"control": "couplng"}, "Did you mean 'coupling'"),
    ],
)
def test_faulty_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Options(**options)
