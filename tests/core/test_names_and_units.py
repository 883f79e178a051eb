import math

import pytest

from reflexd.core.errors import SettingError, printable
from reflexd.core.units import canonical
from tests.support.contract import stream


@pytest.mark.parametrize(
    ("spelling", "unit", "factor"),
    [
        ("microvolts", "µV", 1),
        ("μV", "µV", 1),
        ("mV", "µV", 1e3),
        ("V", "µV", 1e6),
        ("N.mm", "N·m", 1e-3),
        ("N-m", "N·m", 1),
        ("m/s^2", "m/s²", 1),
        ("g", "m/s²", 9.80665),
        ("°/s", "rad/s", math.pi / 180),
        ("n/a", "", 1),
        ("lux", "lux", 1),
    ],
)
def test_units_convert(spelling, unit, factor):
    assert canonical(spelling) == (unit, pytest.approx(factor))


def test_channels_match_regardless_of_case_dots_and_prefix():
    assert stream(["Fcz.", "EEG P4", "Cz.."], 1).indices(["cz", "p4", "EEG FCz"]) == [2, 1, 0]


def test_an_ambiguous_channel_lists_the_candidates():
    with pytest.raises(SettingError, match=r'"left.Fz" \(number 1\), "right.Fz" \(number 2\)'):
        stream(["left.Fz", "right.Fz"], 1).index("Fz")


def test_a_name_cannot_steer_the_terminal():
    assert printable("a\x1b[2J\nµ") == r"a\x1b[2J\nµ"
