"""Every sampler in every framework, against the manual's table.

A "yes" there means the very chain that plain closures give, whose law `test_laws` checks.
"""

import copy
import io
import re
import warnings

import pytest
import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint import state_dict as dcp

import torchlmc as lmc
from tests.helpers import ROOT
from tests.samplers import zoo

pytestmark = pytest.mark.filterwarnings("ignore")
STEPS = 4


def by_closures(name, net):
    zoo.advance(zoo.build(name, net.parameters()), net, STEPS)


def plain_loop(name, net):
    sampler = zoo.build(name, net.parameters())
    for _ in range(STEPS):
        sampler.zero_grad()
        zoo.loss(net).backward()
        sampler.step()


def with_lightning(name, net, manual=False, batch=8, seed=1, epochs=STEPS, resume=None):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.automatic_optimization = net, not manual

        def training_step(self, rows):
            if not manual:
                return zoo.loss(net, rows)
            self.optimizers().zero_grad()
            self.manual_backward(zoo.loss(net, rows))
            return self.optimizers().step()

        def configure_optimizers(self):
            return zoo.build(name, net.parameters(), seed=seed)

    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options = dict.fromkeys(quiet, False) | {"accumulate_grad_batches": 8 // batch}
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **options)
    trainer.fit(Module(), torch.utils.data.DataLoader(range(8), batch), ckpt_path=resume)
    return trainer


def with_trainer(name, net, max_grad_norm=0):
    transformers = pytest.importorskip("transformers")

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.net = net

        def forward(self, labels):
            return {"loss": zoo.loss(net, labels)}

    quiet = {"report_to": "none", "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}
    settings = {"max_steps": STEPS, "max_grad_norm": max_grad_norm, "lr_scheduler_type": "constant"}
    arguments = transformers.TrainingArguments(".", **settings, **quiet)
    data, pair = [{"labels": n} for n in range(8)], (zoo.build(name, net.parameters()), None)
    transformers.Trainer(Model(), arguments, train_dataset=data, optimizers=pair).train()


def through_checkpoints(name, net, flat=False):
    """Half of the steps are another sampler's, which is saved before each of them."""
    first, options = copy.deepcopy(net), dcp.StateDictOptions(flatten_optimizer_state_dict=flat)
    saved, resumed = zoo.build(name, first.parameters()), zoo.build(name, net.parameters(), 0.5, 9)

    def state(*pair):
        return dict(
            zip(("model", "optim"), dcp.get_state_dict(*pair, options=options), strict=True)
        )

    for _ in range(STEPS // 2):
        state(first, saved)
        zoo.advance(saved, first, 1)
        saved.zero_grad()
    checkpoint.save(state(first, saved), checkpoint_id="saved")
    checkpoint.load(loaded := state(net, resumed), checkpoint_id="saved")
    parts = {f"{key}_state_dict": value for key, value in loaded.items()}
    dcp.set_state_dict(net, resumed, **parts, options=options)
    assert resumed.chain_state.keys() == saved.chain_state.keys()
    zoo.advance(resumed, net, STEPS // 2)


ROUTES = {
    "Plain loop": plain_loop,
    "Closure": by_closures,
    "Lightning": with_lightning,
    "Lightning, manual": lambda *pair: with_lightning(*pair, manual=True),
    "`Trainer`": with_trainer,
    "Accumulation": lambda *pair: with_lightning(*pair, batch=4),
    "Distributed checkpoint": through_checkpoints,
}
CAUSES = {"closure": "closure", "graph": "freed the graph", "accumulation": "accumulat"}


def promised(name, route):
    text = (ROOT / "docs/training.md").read_text(encoding="utf-8")
    lines = re.search(r"^\| Samplers \| Plain loop.*?\n\n", text, re.M | re.S)[0].splitlines()
    head, *rows = ([cell.strip() for cell in line.split("|")] for line in lines if line)
    return next(row[head.index(route)] for row in rows if f"`{name}`" in row[1])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def expected(name):
    by_closures(name, net := zoo.model())
    return zoo.weights(net)


@pytest.mark.slow
@zoo.over()
@pytest.mark.parametrize("route", ROUTES)
def test_the_chain_is_right_or_the_cause_is_named(name, route):
    net, said = zoo.model(), ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ROUTES[route](name, net)
        except (TypeError, RuntimeError) as error:
            said = str(error)
    said += " ".join(str(w.message) for w in caught if str(w.message).startswith(name))
    if promised(name, route) == "yes":
        assert not said
        torch.testing.assert_close(zoo.weights(net), expected(name), atol=1e-4, rtol=1e-4)
    else:
        assert CAUSES[promised(name, route)] in said


@zoo.over()
def test_a_flattened_distributed_checkpoint_continues_the_chain(name):
    through_checkpoints(name, net := zoo.model(), flat=True)
    assert torch.equal(zoo.weights(net), expected(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SGLD", "MALA"])
def test_lightning_resumes_the_chain(name):
    with_lightning(name, zoo.model(), epochs=STEPS // 2).save_checkpoint("half.ckpt")
    with_lightning(name, net := zoo.model(), seed=99, resume="half.ckpt")
    torch.testing.assert_close(zoo.weights(net), expected(name))


@pytest.mark.slow
def test_the_trainers_clipping_is_named():
    with pytest.warns(UserWarning, match="at 0.25, so it is being clipped.*max_grad_norm=0"):
        with_trainer("SGHMC", zoo.model(), max_grad_norm=0.25)


@pytest.mark.slow
def test_a_lora_model_is_collected_with_one_copy_of_its_base_and_called_by_keywords():
    transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "vocab_size": 4000, "use_cache": False}
    base = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
    model, tokens = peft.get_peft_model(base, peft.LoraConfig(r=2)), torch.randint(4000, (2, 5))
    size = sum(p.nbytes for p in model.parameters())
    sampler = lmc.SGLD(model.parameters(), 0.1, num_data=2, weight_decay=1.0, anchor=True)
    collector, outputs = lmc.WeightCollector(model, max_bytes=size), []
    for _ in range(6):
        sampler.step(lambda: model(input_ids=tokens, labels=tokens).loss)
        collector.step()
        outputs.append(copy.deepcopy(model).eval()(input_ids=tokens).logits)
    torch.save(collector.state_dict(), file := io.BytesIO())
    assert file.tell() < 1.3 * size
    found = collector.predict(input_ids=tokens)
    torch.testing.assert_close(found.mean.logits, torch.stack(outputs).mean(0))
    torch.testing.assert_close(found.std.logits, torch.stack(outputs).std(0))
    with pytest.raises(TypeError, match="transform"):
        collector.predict(input_ids=tokens, use_cache=True)
