import shutil
import signal
import subprocess
import sys

import pytest
import torch

import torchlmc as lmc
from tests.helpers import FIXTURES, ROOT, sample, skewed

PLAN = {"draws": 40, "warmup": 40, "adapt": True, "replicas": 2, "checkpoint_every": 0}


def run(path, lr=0.1, potential=skewed, **changes):
    x = torch.zeros(3, 2, dtype=torch.float64, requires_grad=True)
    return sample(lmc.MALA([x], lr, seed=1), potential, checkpoint=path, **PLAN | changes)


def signal_at(step, number):
    return lambda now: now == step and signal.raise_signal(number)


@pytest.mark.parametrize("step", [25, 70])
def test_a_killed_run_resumes_to_the_same_draws(step, tmp_path):
    path, steps = tmp_path / "run.pt", []
    code = (
        f"from {__name__} import *; run({str(path)!r}, callback=signal_at({step}, signal.SIGKILL))"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -signal.SIGKILL
    resumed, unbroken = run(path, callback=steps.append), run(None)
    assert 1 < steps[0] <= step
    assert torch.equal(resumed[0].draws, unbroken[0].draws)
    assert resumed.summary() == unbroken.summary()


@pytest.mark.parametrize("keep_draws", [True, False])
def test_ctrl_c_saves_and_the_same_sampler_continues(keep_draws, tmp_path):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    options = {"checkpoint": tmp_path / "run.pt", "warmup": 30, "adapt": True}
    options |= {"draws": 300, "keep_draws": keep_draws}
    ours, other = (lmc.MALA([torch.zeros(3, 2, requires_grad=True)], 0.1, seed=1) for _ in range(2))
    try:
        with pytest.raises(KeyboardInterrupt):
            sample(ours, skewed, callback=signal_at(50, signal.SIGINT), **options)
    finally:
        signal.signal(signal.SIGINT, previous)
    steps = []
    resumed = sample(ours, skewed, callback=steps.append, **options)
    assert steps[0] > 50
    assert torch.equal(
        resumed[0].std, sample(other, skewed, **options | {"checkpoint": None})[0].std
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lr": 0.2}, "lr=0.1, now 0.2"),
        ({"draws": 41}, "draws=40, now 41"),
        ({"potential": lambda x: 2 * skewed(x)}, "different potential"),
    ],
)
def test_a_checkpoint_of_other_settings_is_refused_and_kept(changes, message, tmp_path):
    run(path := tmp_path / "run.pt")
    before = path.read_bytes()
    with pytest.raises(lmc.CheckpointError, match=message):
        run(path, **changes)
    assert path.read_bytes() == before


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_damaged_checkpoint_is_refused_and_runs_no_code(tmp_path):
    path, marker = tmp_path / "run.pt", tmp_path / "marker"
    value = run(path)[0].draws[1, 20].numpy().tobytes()
    good = path.read_bytes()
    torch.save({"kind": Touch(marker)}, path)
    for content in (b"", good[:-100], good.replace(value, value[::-1]), path.read_bytes()):
        path.write_bytes(content)
        with pytest.raises(lmc.CheckpointError, match="damaged"):
            run(path)
        assert path.read_bytes() == content
    assert not marker.exists()


def test_a_checkpoint_of_format_1_still_continues(tmp_path):
    path, steps = shutil.copy(FIXTURES / "checkpoint-format-1.pt", tmp_path), []
    found = run(path, callback=steps.append)[0].draws
    assert steps[0] > 1
    expected = torch.load(FIXTURES / "checkpoint-format-1-draws.pt", weights_only=True)
    torch.testing.assert_close(found, expected, atol=1e-2, rtol=0)


def test_other_data_are_noticed_where_the_start_has_the_same_value(tmp_path):
    def ways(shift):
        def potential(x):
            return (x - shift).square().sum(-1)

        yield lambda: run(tmp_path / "sample.pt", potential=potential)
        start = {"x": torch.zeros(2)}
        yield lambda: lmc.infer(potential, start, ess=50, checkpoint=tmp_path / "infer.pt")

    for first, second in zip(ways(1), ways(-1), strict=True):
        first()
        with pytest.raises(lmc.CheckpointError, match="different data"):
            second()
