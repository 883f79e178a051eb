import numpy as np
import pytest

from reflexd.core.errors import SettingError
from reflexd.core.settings import parse
from reflexd.filters.spatial import Reference, Spatial
from tests.support.contract import check_contract, chunk_of, stream

INFO = stream(["C3", "EEG Cz.", "M1", "VEOG", "AccX"], 250, ["µV"] * 4 + ["m/s²"])
X = np.random.default_rng(0).normal(0, 10, (500, 5))


def run(kind, **keys):
    def make():
        return kind(parse(kind.Settings, {"kind": "any", "input": "eeg", **keys}), INFO)

    check_contract(make, chunk_of(X, 250))
    return make().process(chunk_of(X, 250)).x


def test_the_average_is_of_the_scalp_and_leaves_other_units_alone():
    y = run(Reference)
    np.testing.assert_allclose(y[:, :4], X[:, :4] - X[:, :3].mean(axis=1, keepdims=True))
    np.testing.assert_array_equal(y[:, 4], X[:, 4])


def test_a_reference_need_not_be_kept():
    np.testing.assert_allclose(run(Reference, to="m1", channels=["Cz"])[:, 0], X[:, 1] - X[:, 2])


def test_weights_make_one_output_each():
    y = run(Spatial, weights={"bipolar": {"C3": 1, "cz": -0.5}, "eye": {"VEOG": 2}})
    np.testing.assert_allclose(y, np.column_stack([X[:, 0] - 0.5 * X[:, 1], 2 * X[:, 3]]))


def test_a_wrong_channel_is_blamed_on_its_output():
    with pytest.raises(SettingError, match=r'weights\.lap: .*"C33"\. Did you mean "C3"'):
        run(Spatial, weights={"lap": {"C33": 1}})
