import pytest
import torch

from tests.samplers import zoo

lightning = pytest.importorskip("lightning")
pytestmark = pytest.mark.filterwarnings("ignore")


class Module(lightning.LightningModule):
    def __init__(self, name, seed):
        super().__init__()
        self.net, self.name, self.seed = zoo.model(), name, seed

    def training_step(self, batch, _index):
        return zoo.loss(self.net, batch)

    def configure_optimizers(self):
        return zoo.build(self.name, self.parameters(), seed=self.seed)


def fit(name, epochs, seed=1, resume=None, batch=8, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options |= dict.fromkeys(quiet, False)
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **options)
    module = Module(name, seed)
    trainer.fit(module, torch.utils.data.DataLoader(range(8), batch), ckpt_path=resume)
    return trainer, zoo.weights(module)


def by_hand(name, steps):
    net = zoo.model()
    return zoo.advance(zoo.build(name, net.parameters()), net, steps)


@pytest.mark.parametrize("name", ["SGLD", "MALA"])
def test_a_trainer_runs_the_chain_and_resumes_it(name, tmp_path):
    fit(name, 3)[0].save_checkpoint(tmp_path / "half.ckpt")
    resumed = fit(name, 6, seed=99, resume=tmp_path / "half.ckpt")[1]
    assert torch.equal(resumed, fit(name, 6)[1])
    torch.testing.assert_close(resumed, by_hand(name, 6))


def test_a_trainer_accumulates_gradients():
    found = fit("SGLD", 3, batch=4, accumulate_grad_batches=2)[1]
    torch.testing.assert_close(found, by_hand("SGLD", 3))
