"""The manual loops. As a script, it is one rank of a training on two."""

import importlib
import json
import os
import sys
from pathlib import Path

import lightning
import torch

from . import network

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


class Steps:
    def __init__(self, rate):
        super().__init__()
        self.net, self.rate = network.Net(), rate

    def training_step(self, batch):
        return self.net(**batch)

    def validation_step(self, batch):
        self.log("val_loss", self.net(**batch)["loss"], sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.rate)


class Module(Steps, lightning.LightningModule):
    pass


def with_lightning(optimizer, trial, batch=32, workers=0, metric="val_loss", **options):
    from asktell_lightning import AskTellCallback

    host = importlib.import_module(options.pop("package", "lightning"))
    kind = Module if host is lightning else type("Old", (Steps, host.LightningModule), {})
    watch = AskTellCallback(optimizer, trial, metric=metric)
    options = {"max_epochs": network.EPOCHS, "accelerator": "cpu", **QUIET} | options
    trainer, module = host.Trainer(callbacks=[watch], **options), kind(trial.params["rate"])
    valid = network.loader(network.VALID, 32, 0)
    trainer.fit(module, network.loader(network.TRAIN, batch, workers), valid)
    if "strategy" not in options:
        trainer.validate(module, network.loader(network.TRAIN, 32, 0))  # it must not count
    return watch, trainer.current_epoch


def with_transformers(optimizer, trial, batch=32, workers=0, metric=None, **options):
    from transformers import Trainer, TrainingArguments

    from asktell_transformers import AskTellCallback

    watch, valid = AskTellCallback(optimizer, trial, metric=metric), options.pop("valid", None)
    usual = {"num_train_epochs": network.EPOCHS, "eval_strategy": "epoch", "save_strategy": "no"}
    usual |= {"use_cpu": True, "report_to": [], "disable_tqdm": True, "eval_on_start": True}
    usual |= {"per_device_train_batch_size": batch, "dataloader_num_workers": workers}
    arguments = TrainingArguments("out", learning_rate=trial.params["rate"], **usual | options)
    data = {"train_dataset": network.TRAIN, "eval_dataset": valid or network.VALID}
    trainer = Trainer(network.Net(), arguments, callbacks=[watch], **data)
    trainer.train()
    trainer.evaluate(network.TRAIN)  # it must not count
    return watch, trainer.state.epoch


def tune(train, optimizer, count=None, **options):
    """Returns the epochs that each training ran."""
    epochs = []
    for _ in range(count or len(network.RATES)):
        trial = optimizer.ask()
        watch, ran = train(optimizer, trial, **options)
        optimizer.tell(trial, watch.score, pruned=watch.stopped)
        epochs.append(ran)
    return epochs


if __name__ == "__main__":
    host, is_alike = sys.argv[1], sys.argv[2] == "alike"
    search = network.search() if is_alike else network.search(rates=[], seed=None)
    if host == "transformers":
        ran = tune(with_transformers, search, batch=16)
    else:
        workers = int(host != "ddp_spawn")  # there, each would import torch for seconds
        ran = tune(with_lightning, search, batch=16, workers=workers, strategy=host, devices=2)
    rank = os.environ.get("LOCAL_RANK", "0")
    search.save(f"rank-{rank}.json")
    Path(f"epochs-{rank}.json").write_text(json.dumps(ran))
