import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests.helpers import python, torchrun
from tests.imaging.scenes import deconvolve, observed
from torchlmc import imaging
from torchlmc.cli import main

COMMAND = ["deconvolve", "y.tif", "--psf", "box:3", "--out", "out", "--draws", "100"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("y.tif", observed()[0].numpy())


def test_deconvolve_writes_what_the_library_computes(capsys):
    Path("psf.txt").write_text("1 1 1\n" * 3)
    assert main([*COMMAND, "--psf", "psf.txt"]) == 0
    printed, expected = capsys.readouterr(), deconvolve(*observed()[:2], draws=100)
    assert f"sigma {expected.sigma:.4g} (estimated), tau {expected.tau:.4g}" in printed.out
    assert "summed to 9" in printed.err
    assert re.findall(r"\[ *\d+ s\] (.*)\n", printed.err) == ["warm-up", "sampling"]
    assert "\r" not in printed.err
    with np.load("out/posterior.npz") as saved:
        assert saved["format_version"] == 5
        for name in ("mean", "std", "lower", "upper", "sigma", "tau"):
            np.testing.assert_allclose(saved[name].squeeze(), getattr(expected, name), rtol=1e-5)
    for name in ("mean", "std"):
        np.testing.assert_allclose(
            tifffile.imread(f"out/{name}.tif"), getattr(expected, name), 1e-5
        )
    with Image.open("out/mean.png") as picture:
        assert np.corrcoef(np.ravel(picture), expected.mean.flatten())[0, 1] > 0.999
    assert json.loads(Path("out/settings.json").read_text())["psf"] == "psf.txt"


@pytest.mark.parametrize("shape", [(2, 20, 30), (3, 20, 30), (1, 1, 40)])
def test_any_channels_and_thin_images_are_written(shape):
    np.save("y.npy", np.random.default_rng(0).normal(size=shape))
    assert main(["deconvolve", "y.npy", "--psf", "box:1", "--out", "out", "--draws", "1"]) == 0
    assert torch.equal(
        imaging.read_image("out/mean.tif"), imaging.Posterior.load("out/posterior.npz").mean
    )


def test_the_report_is_self_contained_and_shows_names_as_text():
    Path("y.tif").rename("<b>&amp.tif")
    assert main([COMMAND[0], "<b>&amp.tif", *COMMAND[2:]]) == 0
    page = Path("out/report.html").read_text()
    assert "<h1>&lt;b&gt;&amp;amp.tif</h1>" in page
    assert "<b>" not in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_earlier_results_need_force(capsys):
    assert main(COMMAND) == 0
    before = Path("out/posterior.npz").read_bytes()
    assert main([*COMMAND, "--seed", "1"]) == 1
    assert "--force" in capsys.readouterr().err
    assert Path("out/posterior.npz").read_bytes() == before
    assert main([*COMMAND, "--seed", "1", "--force"]) == 0
    assert Path("out/posterior.npz").read_bytes() != before


def test_every_keyword_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["deconvolve", "--help"])
    flags = set(re.findall(r"--([a-z-]+)", capsys.readouterr().out))
    keywords = set(inspect.signature(imaging.deconvolve).parameters)
    assert {k.replace("_", "-") for k in keywords} - flags == {"y", "callback", "denoiser-sigma"}


def test_masks_photon_counts_chains_and_checkpoints():
    counts = observed()[0].round().abs().numpy()
    counts[0, 0] = np.nan
    tifffile.imwrite("y.tif", counts)
    Image.fromarray(np.eye(40, k=1, dtype=bool)).save("mask.png")
    flags = "--noise poisson --mask mask.png --nan-as-missing --chains 2 --checkpoint out/run.pt"
    assert main([*COMMAND, *flags.split(), "--init", "50", "--device", "cpu"]) == 0
    post = imaging.Posterior.load("out/posterior.npz")
    assert (post.settings["missing_values"], len(post.traces)) == (40, 2)
    assert Path("out/run.pt").exists()


def test_map_writes_the_estimate():
    assert main(["map", *COMMAND[1:6], "--iterations", "50", "--prior", "me-tv"]) == 0
    expected = imaging.map_estimate(*observed()[:2], iterations=50, prior="me-tv")
    np.testing.assert_allclose(tifffile.imread("out/map.tif"), expected.image, atol=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--sigma 0", "sigma must be"),
        ("--sigma x", "invalid float"),
        ("--psf box:99", "larger than"),
        ("--psf box:2.5", "box:SIDE"),
        ("--psf gaussian:0", "positive STD"),
        ("--psf absent.txt", "absent.txt does not exist"),
        ("--plane 2", "no plane 2"),
        ("--out y.tif --draws 100000000", "it is a file"),
        ("--checkpoint y.tif", "not a checkpoint"),
        ("--tau 0.1 --lr 50 --no-progress", "diverged"),
    ],
)
def test_bad_input_is_one_line_and_a_failure(change, message, capsys):
    try:
        code = main([*COMMAND, *change.split()])
    except SystemExit as stop:
        code = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert code > 0
    assert message in line


def test_the_demo_runs_as_a_process():
    assert "dB restored" in python("-m", "torchlmc", "demo", "--draws", "20", "--warmup", "50")
    with Image.open("torchlmc-demo/posterior.png") as figure:
        assert figure.width > 2 * figure.height


@pytest.mark.slow
def test_ranks_pool_their_chains():
    assert torchrun("-m", "torchlmc", *COMMAND).count("Results are in") == 1
    alone = [deconvolve(*observed()[:2], draws=100, seed=seed).mean for seed in (0, 1)]
    found = imaging.Posterior.load("out/posterior.npz").mean[0]
    torch.testing.assert_close(found, sum(alone) / 2, atol=1e-3, rtol=0)
