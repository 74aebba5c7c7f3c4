import numpy as np
import pytest
import torch
from matplotlib import pyplot

from torchlmc import plots, targets

TARGET = targets.GaussianMixture([[2.0, -1.0]], [[[0.5, 0.2], [0.2, 0.3]]])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "draw",
    [lambda: plots.density(TARGET), lambda: plots.kde(TARGET.sample(20_000), (-1, 5, -4, 2))],
)
def test_a_density_peaks_at_the_mode(draw):
    summit = draw().collections[0].get_paths()[-1].vertices
    np.testing.assert_allclose(summit.mean(0), [2, -1], atol=0.15)


def test_traces_and_distances_show_their_values():
    draws = torch.randn(3, 20)
    np.testing.assert_array_equal([line.get_ydata() for line in plots.trace(draws).lines], draws)
    ax = plots.distances([1, 2], {"good": [2.0, 1.0], "bad": [1e9, float("nan")]})
    assert [line.get_label() for line in ax.lines] == ["good", "bad (diverged)"]
    assert 2 < ax.get_ylim()[1] < 10
