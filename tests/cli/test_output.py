"""No flag, second job, kill or full disk loses an input or a result."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tifffile
import torch

from tests.imaging.scenes import observed, restore
from torchlmc import CheckpointError, _files, imaging
from torchlmc.cli import main

FLAGS = "--psf", "gaussian:1", "--draws", "4", "--no-progress"
BATCH = ["restore", "a.tif", "b.tif", *FLAGS, "--out"]
POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs flock, fork and rlimits")


@pytest.fixture(autouse=True)
def _in_a_folder_with_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for level, name in enumerate("abc"):
        tifffile.imwrite(f"{name}.tif", observed(20)[0].numpy() + 1000 * level)


def contents(folder, pattern="*"):
    files = (path for path in Path(folder).rglob(pattern) if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.mark.parametrize(
    "words",
    [
        ("restore", "mean.tif", *FLAGS, "--out", "."),
        ("restore", "a.tif", *FLAGS, "--mask", "mean.tif", "--out", "."),
        ("deconvolve", "./mean.tif", *FLAGS, "--out", "."),
        ("psf", "mean.tif", "--beads", "--out", "mean.tif"),
    ],
)
def test_force_spares_every_input(words, capsys):
    shutil.copy("b.tif", "mean.tif")
    before = contents(".")
    assert main([*words, "--force"]) == 1
    assert "is an input of this run" in capsys.readouterr().err
    assert contents(".") == before


def test_force_removes_the_last_runs_files_and_no_others():
    assert main(["restore", "a.tif", *FLAGS, "--out", "out"]) == 0
    Path("out/mask.tif").write_text("mine")
    assert main(["deconvolve", "b.tif", *FLAGS, "--warmup", "50", "--out", "out", "--force"]) == 0
    assert sorted(contents("out", "*.tif")) == ["mask.tif", "mean.tif", "std.tif"]


def test_the_summary_keeps_earlier_rows_even_of_a_refused_run():
    assert main([*BATCH, "out"]) == 0
    assert main(["restore", "b.tif", "c.tif", *FLAGS, "--seed", "1", "--out", "out"]) == 1
    rows = list(csv.DictReader(Path("out/summary.csv").read_text().splitlines()))
    assert [(row["input"], Path(row["results"]).name) for row in rows] == [
        (f"{n}.tif", n) for n in "abc"
    ]


@POSIX
def test_a_folder_that_another_job_holds_is_refused(capsys):
    code = "import fcntl, os; fcntl.flock(os.open('out', 0), fcntl.LOCK_EX)"
    code += "; print(flush=True); input()"
    Path("out").mkdir()
    with subprocess.Popen([sys.executable, "-c", code], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        assert main(["restore", "a.tif", *FLAGS, "--out", "out"]) == 1
        holder.communicate(b"\n")
    assert "another job is writing to out" in capsys.readouterr().err
    assert main(["restore", "a.tif", *FLAGS, "--out", "out"]) == 0


class Slopes(imaging.Prior):
    tunes_scale = False

    def __init__(self, *weights):
        self.weights = {"of axes": weights}

    def energy(self, x):
        down, across = self.weights["of axes"]
        return down * x.diff(1, -2)[..., 1:].square() + across * x.diff(1)[..., 1:, :].square()


@pytest.mark.parametrize("change", ["prior", "psf", "noise"])
def test_a_checkpoint_of_another_model_is_refused(change):
    def model(n):
        psf = imaging.Image(torch.ones(3, 3), spacing={"Y": n / 10, "X": n / 10}, unit="um")
        return {
            "prior": Slopes(1, n),
            "psf": psf,
            "noise": imaging.Gaussian(n * torch.ones(20, 20)),
        }

    image = imaging.Image(observed(20)[0], spacing={"Y": 0.1, "X": 0.1}, unit="um")
    for _ in range(2):
        restore(image, **model(1), draws=4, checkpoint="work")
    with pytest.raises(CheckpointError, match="different settings"):
        restore(image, **model(1) | {change: model(2)[change]}, draws=4, checkpoint="work")


KILLED = """
import os, sys
from torchlmc.cli import main
replace, left = os.replace, [int(sys.argv[1])]
def counted(*paths):
    left[0] -= 1
    replace(*paths) if left[0] else os._exit(9)
os.replace = counted
main(sys.argv[2:])
"""


@pytest.mark.slow
@pytest.mark.parametrize("moves", [(2, 6), (15, 12)])
def test_a_folder_run_that_is_killed_at_any_write_ends_as_an_unbroken_one(moves):
    assert main([*BATCH, "whole"]) == 0
    for count in moves:
        assert (
            subprocess.run([sys.executable, "-c", KILLED, str(count), *BATCH, "out"]).returncode
            == 9
        )
    assert main([*BATCH, "out"]) == 0
    assert contents("out", "*.tif") == contents("whole", "*.tif")
    assert contents("out").keys() == contents("whole").keys()


@POSIX
@pytest.mark.parametrize("room", [3_000, 20_000, 100_000])
def test_a_full_disk_leaves_earlier_results_whole(room, capsys):
    import resource

    assert main([*BATCH, "whole", "--seed", "1"]) == main([*BATCH, "out"]) == 0
    before, limits = contents("out", "*.tif"), resource.getrlimit(resource.RLIMIT_FSIZE)
    capsys.readouterr()
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        status = main([*BATCH, "out", "--seed", "1", "--force"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert f"cannot write out{os.sep}a" in capsys.readouterr().err
    assert contents("out", "*.tif") == before
    assert main([*BATCH, "out", "--seed", "1", "--force"]) == 0
    assert contents("out", "*.tif") == contents("whole", "*.tif") != before


def test_too_little_room_is_found_before_sampling(monkeypatch, capsys):
    usage = shutil.disk_usage(".")._replace(free=100_000)
    monkeypatch.setattr(_files.shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr("torchlmc.inference.Driver.run", None)
    assert main(["restore", "a.tif", *FLAGS, "--out", "out"]) == 1
    assert "0.1 MB is free; make room" in capsys.readouterr().err


@POSIX
def test_odd_names_keep_one_row_each_and_their_results_stay_inside_the_folder():
    names = ["a\u2028b.tif", "a\nb.tif", "a b.tif", "a\x0cb.tif", "...tif", "..tif"]
    for name in names:
        Path(name).write_bytes(Path("a.tif").read_bytes())
    before = set(Path().iterdir())
    for _ in range(2):
        assert main(["restore", *names, *FLAGS, "--out", "out"]) == 0
    with Path("out/summary.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["input"] for row in rows] == names
    assert set(Path().iterdir()) - before == {Path("out")}
    assert len(list(Path("out").glob("*/report.html"))) == len(names)
