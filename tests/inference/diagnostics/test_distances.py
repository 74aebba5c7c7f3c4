import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchlmc import targets
from torchlmc.inference import wasserstein2


@pytest.mark.parametrize(("n", "m", "size"), [(40, 40, 2), (30, 45, 3), (31, 50, 1)])
def test_the_exact_distance_equals_pots(n, m, size):
    ot = pytest.importorskip("ot")
    x, y = torch.randn(n, size).double(), torch.rand(m, size).double() * 3
    expected = ot.emd2([], [], ot.dist(x.numpy(), y.numpy())) ** 0.5
    assert wasserstein2(x, y, exact=True) == pytest.approx(expected)


def test_geomloss_is_close_to_the_exact_distance(device):
    x, y = (targets.paper_gaussian_mixture(k).sample(400, seed=k).to(device) for k in (3, 5))
    exact = wasserstein2(x, y, exact=True)
    assert wasserstein2(x, y, exact=False) == pytest.approx(exact, rel=0.03)


@given(st.integers(1, 12), st.sampled_from([0, 1e-20, 1, 1e15]), st.booleans())
def test_a_shift_is_its_own_distance_at_any_scale(count, scale, exact):
    x = scale * torch.randn(count, 2, dtype=torch.float64)
    assert 0 <= wasserstein2(x, x, exact=exact) <= 1e-2 * scale
    shifted = x + scale * x.new_tensor([3, 4])
    assert wasserstein2(x, shifted, exact=exact) == pytest.approx(5 * scale, rel=1e-3, abs=0)


def test_diverged_samples_are_refused():
    with pytest.raises(ValueError, match="NaN"):
        wasserstein2(torch.full((3, 2), torch.nan), torch.zeros(3, 2))
