"""Everything that the README, the docs, the notebooks and the scripts tell a user to run."""

import csv
import importlib
import re
import shlex
import shutil
import sys

import numpy as np
import pytest
import tifffile
import torch

from scripts import phantoms
from tests.helpers import ROOT, python, torchrun
from tests.imaging.scenes import crop, observed
from torchlmc.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def _in_a_folder_with_the_examples_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    y, psf, _ = observed()
    images = {"cells": y.abs().round(), "psf": psf, "dead": (y > 200).byte()}
    images |= {"nuclei": (y > 100).byte(), "sharp": crop("brick", 0, 0, 140)}
    images["again"] = (y + 2 * torch.randn_like(y)).abs().round()
    for name, image in images.items():
        tifffile.imwrite(f"{name}.tif", image.numpy())
    random = np.random.default_rng(0)
    scene, labels = phantoms.discs((14, 28, 28), random, 200.0, gap=14)
    counts = phantoms.counts(phantoms.blurred(scene, phantoms.bell(1, 1, 1)), random, 2, 100, 1)
    scale = {"resolution": (10, 10), "metadata": {"axes": "ZYX", "spacing": 0.25, "unit": "um"}}
    for name, stack in (("stack", counts), ("labels", labels)):
        tifffile.imwrite(f"{name}.tif", stack.astype("u2"), imagej=True, **scale)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:compile=True runs eagerly")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page):
    exec(compile("".join(blocks(page, "python")), page.name, "exec"), {})
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["torchlmc"]:
            assert main(words[1:]) == 0
    for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    for version in (notebook, nbformat.read(path, 4)):  # as run here, and as stored
        outputs = [output for cell in version.cells for output in cell.get("outputs", ())]
        assert any("image/png" in output.get("data", ()) for output in outputs)
    assert path.stat().st_size < 300_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "table", "rows", "figures"),
    [
        ("paper.gaussian_mixtures", "distances", 2 * 6 * 8, 2),
        ("paper.laplacian_mixtures", "distances", 2 * 5 * 8, 2),
        ("paper.laplacian_priors", "distances", 2 * 7 * 8, 2),
        ("paper.deconvolution", "table", 27, 4),
        ("paper.replica_exchange", "distances", 11, 0),
        ("examples.evidence", "evidence", 4, 0),
        ("studies.specialists", "figures", 8, 0),
        ("studies.hard_models", "errors", 1, 0),
        ("studies.pyro_models", "gaps", 1, 0),
        ("studies.accuracy", "distances", 4, 0),
        ("examples.bayesian_network", "scores", 20, 0),
        ("examples.fine_tuning", "scores", 2, 0),
        ("studies.optimizers", "scores", 2, 0),
        ("studies.quality", "quality", 10, 1),
        ("studies.verdicts", "verdicts", 6, 0),
        ("studies.blind", "blind", 1, 0),
        ("studies.shake", "shake", 1, 1),
        ("studies.colour", "colour", 2, 1),
        ("studies.networks", "networks", 1, 0),
        ("studies.stacks", "stacks", 1, 1),
    ],
)
def test_a_script_writes_its_table_and_figures(script, table, rows, figures, tmp_path):
    image = ["cells.tif"] if script == "paper.deconvolution" else []
    python("-m", f"scripts.{script}", *image, "--quick", "--out", "out")
    with (tmp_path / "out" / f"{table}.csv").open() as file:
        assert len(list(csv.DictReader(file))) == rows
    assert len(list(tmp_path.glob("out/*.png"))) == figures


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("real_files", " of 2 are"),
        ("injection", "All, as it stands: "),
        ("pairs", "| cells | image |"),
    ],
)
def test_a_study_of_real_files_takes_any_folder(script, words, tmp_path):
    (tmp_path / "psfs.csv").write_text("file,psf\ncells.tif,psf.tif\nsharp.tif,gaussian:2\n")
    shutil.copy("cells.tif", "cells-reference.tif")
    assert words in python("-m", f"scripts.studies.{script}", ".", "--quick", "--out", "out")


@pytest.mark.slow
def test_the_study_of_a_varying_psf_prints_its_table():
    assert "Given a grid" in python("-m", "scripts.studies.varying", "--quick")


@pytest.mark.slow
def test_the_readmes_picture_can_be_made_again(tmp_path):
    python("-m", "scripts.examples.viewer", "--quick", "--out", "out")
    assert (tmp_path / "out" / "viewer.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_deepinv_example_beats_enlarging():
    printed = python("-m", "scripts.examples.deepinv_operator", "--quick")
    enlarged, restored = map(float, re.findall(r"([\d.]+) dB", printed))
    assert restored > enlarged


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs gloo")
def test_the_torchrun_example_finds_the_weights():
    printed = torchrun(ROOT / "scripts" / "examples" / "distributed.py")
    assert "16 chains" in printed
    assert float(re.search(r"weights\[1\] +(\S+)", printed)[1]) == pytest.approx(-2, abs=0.1)


@pytest.mark.slow
def test_the_gpu_report_fails_without_a_gpu_and_its_benchmark_runs_on_any_device(
    monkeypatch, capsys
):
    monkeypatch.setattr(sys, "argv", ["gpu.py"])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr("time.sleep", lambda _: None)
    gpu = importlib.import_module("scripts.benchmarks.gpu")
    with pytest.raises(SystemExit, match="no CUDA device"):
        gpu.main()
    for missing in ("geomloss", "imagecodecs", "pyro"):
        monkeypatch.setitem(sys.modules, missing, None)
    cpu = torch.device("cpu")
    found = *gpu.steps_on_images(cpu, 24, 1), *gpu.steps_on_a_network(cpu, 8, 1)
    gpu.table([*found, *gpu.restorations(cpu, 24, (4, 12, 12), (2, 2))])
    assert capsys.readouterr().out.count("x |") == 9 + 4 + 2
