"""Sample the LoRA adapters and the head of a pretrained model, through Hugging Face's `Trainer`.

The model is DINOv2 (Apache-2.0), from the Hugging Face hub. The data are the UCI optical digits of
Alpaydin and Kaynak, as scikit-learn ships them. It needs the `finetune` extra.
"""

import tempfile

import peft
import torch
import transformers
from sklearn.datasets import load_digits
from torch.nn import functional

import torchlmc
from scripts import common

BATCH, SAMPLES = 32, 12


def digits(side):
    found = load_digits()
    images = torch.tensor(found.images[:, None] / 8 - 1, dtype=torch.float32)
    images = functional.interpolate(images, side, mode="bilinear").expand(-1, 3, -1, -1)
    return images, torch.tensor(found.target)


def with_adapters(name):
    """Only the head and the adapters of the last third of the attention layers are free."""
    transformers.set_seed(0)
    model = transformers.AutoModelForImageClassification.from_pretrained(name, num_labels=10)
    endings = ("query", "value", "q_proj", "v_proj")
    layers = [name for name, _ in model.named_modules() if name.endswith(endings)]
    chosen = layers[-len(layers) // 3 :]
    config = peft.LoraConfig(r=4, target_modules=chosen, modules_to_save=["classifier"])
    return peft.get_peft_model(model, config)


class Collect(transformers.TrainerCallback):
    def __init__(self, collector):
        self.collector = collector

    def on_step_end(self, *_, **__):
        self.collector.step()


def train(model, optimizer, data, steps, **settings):
    callbacks = settings.pop("callbacks", None)
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=BATCH,
            save_strategy="no",
            report_to="none",
            dataloader_pin_memory=False,
            **settings,
        )
        pair = optimizer, None
        transformers.Trainer(
            model, arguments, train_dataset=data, optimizers=pair, callbacks=callbacks
        ).train()


def free(model):
    return [p for p in model.parameters() if p.requires_grad]


def optimized(model, data, steps, images):
    train(model, torch.optim.AdamW(free(model), 2e-3), data, steps)
    with torch.no_grad():
        return model.eval()(pixel_values=images.to(model.device)).logits.softmax(1)


def sampled(model, data, steps, images):
    sampler = torchlmc.AdamSGHMC(free(model), 2e-3, num_data=len(data))
    collector = torchlmc.WeightCollector(model, burn_in=steps // 2, thin=steps // 2 // SAMPLES or 1)
    # By default the Trainer would clip the gradients, and bring lr down to 0.
    settings = {"max_grad_norm": 0, "lr_scheduler_type": "constant"}
    train(model, sampler, data, steps, callbacks=[Collect(collector)], **settings)
    inputs = {"pixel_values": images.to(model.device)}
    return collector.predict(**inputs, transform=lambda output: output.logits.softmax(1)).mean


def main():
    parser = common.parser(__doc__, "fine_tuning")
    parser.add_argument("--model", default="facebook/dinov2-small", help="a name or a folder")
    parser.add_argument("--side", type=int, default=42, help="of the images, in pixels")
    options = parser.parse_args()
    images, labels = digits(options.side)
    size, steps, test = (
        (64, 8, slice(-32, None)) if options.quick else (400, 300, slice(1200, None))
    )
    data = [{"pixel_values": images[n], "labels": labels[n]} for n in range(size)]
    rows = []
    for name, method in (("AdamSGHMC", sampled), ("AdamW", optimized)):
        probabilities = method(with_adapters(options.model), data, steps, images[test])
        rows.append({"method": name} | common.scores(probabilities.cpu(), labels[test]))
    common.write_csv(options.out / "scores.csv", rows)
    common.print_table(rows)


if __name__ == "__main__":
    main()
