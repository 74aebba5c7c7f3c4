"""A check is one file and one line that names it, and a saved verdict stays as it was given."""

import json
import pickle
from dataclasses import dataclass

from tests.helpers import FIXTURES
from tests.imaging.scenes import PHOTO, PSF, noisy, restore
from torchlmc.imaging import Posterior
from torchlmc.imaging.checks import CHECKS, Check, Judgement, MixingCheck


@dataclass
class BrightnessCheck(Check):
    brightest: float

    name, limit = "brightness", 100

    @classmethod
    def measure(cls, inputs):
        return cls(float(inputs.model.observation.y.max()))

    def judge(self, found):
        text = f"The brightest pixel is {self.brightest:.0f}."
        return Judgement(self.name, self.brightest < self.limit, text)


def test_a_new_checks_sentence_is_in_the_verdict_and_outlives_the_check(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("torchlmc.imaging.run._tile_run.TileRun.checks", [*CHECKS, BrightnessCheck])
        post = restore(y := noisy(PHOTO), PSF)
    assert post.verdict.endswith(f"The brightest pixel is {y.max():.0f}.")
    assert [check.passed for check in post.checks] == [True] * 5 + [False]
    assert post.parts[0]["brightest"] == y.max()
    post.save(tmp_path / "post.npz")
    monkeypatch.setattr(MixingCheck, "min_ess", 10**6)
    for saved in (Posterior.load(tmp_path / "post.npz"), pickle.loads(pickle.dumps(post))):
        assert saved.checks == post.checks


def test_a_file_without_judgements_is_judged_by_its_releases_limits(monkeypatch):
    monkeypatch.setattr(MixingCheck, "min_ess", 10**6)
    assert not restore(noisy(PHOTO), PSF, draws=500).converged
    saved = Posterior.load(FIXTURES / "365f7f7" / "good.npz")
    expected = json.loads((FIXTURES / "365f7f7" / "verdicts.json").read_text())["good"]
    assert saved.converged
    assert [list(check) for check in saved.checks] == expected
