import numpy as np
import pytest
import torch
from scipy import signal

import torchlmc as lmc
from tests.helpers import sample, skewed
from torchlmc import inference


def autoregressive(chains, draws, memory):
    noise = np.random.default_rng(0).normal(size=(chains, draws))
    return signal.lfilter([1], [1, -memory], noise)


CHAINS = {
    "independent": autoregressive(4, 500, 0),
    "sticky and skewed": np.exp(autoregressive(4, 1001, 0.9) / 3),
    "antithetic": autoregressive(8, 300, -0.5),
    "apart": autoregressive(3, 400, 0.5) + np.arange(3)[:, None],
    "unequal spread": autoregressive(4, 400, 0.5) * np.arange(1, 5)[:, None],
    "with ties": autoregressive(4, 600, 0.7).round(1),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("draws", CHAINS.values(), ids=CHAINS)
def test_diagnostics_agree_with_arviz(draws):
    arviz = pytest.importorskip("arviz")
    pairs = [
        (inference.rhat, arviz.rhat(draws)),
        (inference.ess_bulk, arviz.ess(draws, method="bulk")),
        (inference.ess_tail, arviz.ess(draws, method="tail", prob=(0.05, 0.95))),
        (inference.mcse, arviz.mcse(draws)),
    ]
    for ours, theirs in pairs:
        assert float(ours(draws)) == pytest.approx(np.asarray(theirs).item(), rel=0.01)


def test_ess_of_an_autoregression_has_its_closed_form():
    expected = 16 * 5000 * (1 - 0.8) / (1 + 0.8)
    assert inference.ess_bulk(autoregressive(16, 5000, 0.8)) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("name", ["rhat", "ess_bulk", "ess_tail", "mcse"])
def test_a_constant_chain_gives_nan(name):
    assert getattr(inference, name)(torch.ones(4, 100)).isnan()


@pytest.mark.filterwarnings("ignore")
def test_a_run_converts_to_arviz():
    pytest.importorskip("arviz")
    run = sample(lmc.MALA([("w", torch.zeros(3, 2, requires_grad=True))], 0.3), skewed, 20)
    np.testing.assert_array_equal(run.to_arviz().posterior["w"], run["w"].draws)
