import json

import numpy as np
import onnx
import pytest

from reflexd.core.errors import SettingError
from reflexd.core.modelfile import KERNEL_KEY
from reflexd.models.n1 import N1
from tests.models.n1.support import output, settings_in, simulated, trained


def rewritten(folder, change):
    """Replace the kernel's weights in the model file by what `change` makes of them."""
    model = onnx.load(folder / "n1.onnx")
    entry = next(p for p in model.metadata_props if p.key == KERNEL_KEY)
    entry.value = change(entry.value)
    onnx.save(model, folder / "n1.onnx")


@pytest.mark.parametrize(
    ("montage", "keys"),
    [(8, {}), (2, {}), (8, {"method": "linear"}), (8, {"method": "cnn", "epochs": 1})],
)
def test_the_kernel_gives_what_the_graph_gives(tmp_path, montage, keys):
    stage, _ = trained(tmp_path, simulated(montage=montage), **keys)
    rewritten(tmp_path, lambda _: "")
    run = simulated(1, seconds=30, montage=montage)
    x = run.x.copy()
    x[:, 0] += 200 * (run.t % 2 > 1.9)  # Pops, so that every kind of doubt has its turn.
    ours, graphs = (output(s, run, x).x for s in (stage, N1(settings_in(tmp_path), run.info)))
    assert np.nanmax(graphs[:, 0]) > 0.5 > np.nanmin(graphs[:, 0])
    np.testing.assert_allclose(ours[:, 0], graphs[:, 0], rtol=1e-3, atol=1e-6)
    clear = ~np.isclose(graphs[:, 0], 0.5, atol=1e-4)
    np.testing.assert_array_equal(ours[clear, 1], graphs[clear, 1])


def test_weights_of_another_shape_are_refused(tmp_path):
    def turned(text):
        stored = json.loads(text)
        stored["arrays"]["heads"][0].reverse()
        return json.dumps(stored)

    stage, _ = trained(tmp_path, simulated())
    rewritten(tmp_path, turned)
    with pytest.raises(SettingError, match="is damaged"):
        N1(stage.settings, stage.input)
