import copy
import io
import pickle

import pytest
import torch

from tests.helpers import FIXTURES
from tests.samplers.zoo import BARE, advance, build, model, over


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def assert_continues(name, dtype, device):
    a, b = model(dtype, device), model(dtype, device)
    first, second = build(name, a.parameters()), build(name, b.parameters(), lr=0.5, seed=99)
    advance(first, a)
    saved = through_a_file({"model": a.state_dict(), "sampler": first.state_dict()})
    b.load_state_dict(saved["model"])
    second.load_state_dict(saved["sampler"])
    assert torch.equal(advance(second, b, 5), advance(first, a, 5))


@over()
def test_a_loaded_chain_is_bit_identical(name, device):
    assert_continues(name, torch.float32, device)


@over(BARE)
def test_loading_keeps_the_float32_state_of_half_precision_weights(name):
    assert_continues(name, torch.bfloat16, "cpu")


@over()
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copied_chain_is_bit_identical(name, clone):
    net = model()
    sampler = build(name, net.parameters())
    advance(sampler, net)
    twin = clone((sampler, net))
    assert torch.equal(advance(*twin), advance(sampler, net))


SAVED = {n: torch.load(FIXTURES / f"samplers-format-{n}.pt", weights_only=True) for n in (1, 2)}


@pytest.mark.parametrize(("version", "name"), [(n, name) for n in SAVED for name in SAVED[n]])
def test_saved_states_still_continue(version, name):
    saved = SAVED[version][name]
    net = model(torch.float64)
    sampler = build(name, net.parameters(), lr=0.5, seed=99)
    net.load_state_dict(saved["model"])
    sampler.load_state_dict(saved["sampler"])
    torch.testing.assert_close(advance(sampler, net), saved["three steps later"], atol=1e-5, rtol=0)


def test_a_foreign_state_is_refused_and_changes_nothing():
    net = model()
    sampler = build("SGLD", net.parameters())
    newer = build("SGLD", net.parameters(), lr=0.5).state_dict()
    newer["param_groups"][0]["torchlmc"]["format_version"] = 99
    states = {
        "not saved by a torchlmc sampler": torch.optim.SGD(net.parameters(), 0.5).state_dict(),
        "belongs to ULA": build("ULA", net.parameters(), lr=0.5).state_dict(),
        "upgrade torchlmc": newer,
    }
    for message, state in states.items():
        with pytest.raises(ValueError, match=message):
            sampler.load_state_dict(state)
        assert sampler.param_groups[0]["lr"] == 0.01
