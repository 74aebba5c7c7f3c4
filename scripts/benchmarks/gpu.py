"""Run the device tests and a benchmark on CUDA, and print a table to paste into a report."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch
import torchvision

import torchlmc
from torchlmc import imaging

from .timing import duration, race


def rows(device, side=512, network=torchvision.models.resnet50):
    """The work, its peer, and the two times."""

    def finished(work):
        return lambda: (work(), torch.empty(1, device=device).cpu())  # the copy waits for it

    params = list(network().to(device).parameters())
    for p in params:
        p.grad = torch.full_like(p, 1e-3)
    for kind in (torchlmc.SGLD, torchlmc.SGHMC, torchlmc.PSGLD):
        pair = kind(params, 1e-6, num_data=1e6), torch.optim.SGD(params, 1e-6)
        times = race(*(finished(each.step) for each in pair), turns=5, turn=0.05)
        yield f"`{kind.__name__}.step()`, {network.__name__}", "`torch.optim.SGD`", *times
    y = imaging.paper_observation()[0][:side, :side]
    for prior in ("tv", "learned"):

        def restore(where, prior=prior):
            options = {"prior": prior, "draws": 200, "device": where, "progress": False}
            return finished(lambda: imaging.restore(y, "box:5", **options))

        times = race(restore(device), restore("cpu"), turns=1, turn=0)
        yield f"`restore`, {prior}, {side}x{side}, 200 draws", "The same on the CPU", *times


def table(found):
    print("| Work | Peer | Peer's time | torchlmc | Speed-up |\n| --- | --- | --- | --- | --- |")
    for work, name, ours, peer in found:
        cells = work, name, duration(peer.median), duration(ours.median)
        print("|", " | ".join(cells), f"| {peer.median / ours.median:.2f}x |", flush=True)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} sees no CUDA device, so nothing was tested")
    command = [sys.executable, "-m", "pytest", "-q", "-k", "cuda"]
    tests = subprocess.run(command, cwd=Path(__file__).parents[2], check=False)
    outcome = "FAILED" if tests.returncode else "passed"
    print(f"\n{torch.cuda.get_device_name()}, torch {torch.__version__}; device tests {outcome}\n")
    table(rows(torch.device("cuda")))
    sys.exit(tests.returncode)


if __name__ == "__main__":
    main()
