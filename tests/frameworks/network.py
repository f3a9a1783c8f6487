"""A small real network, whose loader has workers. As a script, it is for `asktell run`."""

import sys

import torch
from torch.utils.data import DataLoader

EPOCHS = 12
_inputs = torch.randn(320, 8, generator=torch.Generator().manual_seed(0))
ROWS = [{"inputs": row, "labels": row.sin().sum()} for row in _inputs]
TRAIN, VALID = ROWS[:256], ROWS[256:]
# The first are good, so the hopeless ones after them should be stopped.
RATES = [0.03, 0.02, 0.01, 0.025, 1e-6, 2e-6, 3e-6]


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = torch.nn.Linear(8, 32), torch.nn.Linear(32, 1)
        generator = torch.Generator().manual_seed(0)
        for weights in self.parameters():
            weights.data.normal_(0, 0.2, generator=generator)

    def forward(self, inputs, labels):
        return {"loss": (self.last(self.first(inputs).tanh())[:, 0] - labels).square().mean()}


def loader(rows, batch=32, workers=1):
    return DataLoader(rows, batch, num_workers=workers, persistent_workers=bool(workers))


def train(params):
    net, batches = Net(), loader(TRAIN)
    descent = torch.optim.Adam(net.parameters(), params["rate"])
    for _ in range(EPOCHS):
        for batch in batches:
            descent.zero_grad()
            net(**batch)["loss"].backward()
            descent.step()
        yield net(**next(iter(loader(VALID, 64, workers=0))))["loss"]


def search(max_steps=EPOCHS, rates=RATES, seed=0):
    import asktell

    optimizer = asktell.RandomSearch(
        {"rate": asktell.Float(1e-6, 1, log=True)}, max_steps=max_steps, seed=seed
    )
    optimizer.asks_again = False
    for rate in rates:
        optimizer.enqueue({"rate": rate})
    return optimizer


def check_stopping(trials, length=EPOCHS):
    assert [trial.state for trial in trials[:2]] == ["complete"] * 2
    assert list(trials[0].reports) == list(range(1, length + 1))
    assert trials[0].score < torch.stack([row["labels"] for row in VALID]).var() / 5  # it learned
    assert all(each.state == "pruned" and len(each.reports) <= length / 2 for each in trials[4:])
    assert len(trials) == len(RATES)


if __name__ == "__main__":
    import time

    from tqdm import tqdm

    for loss in (bar := tqdm(train({"rate": float(sys.argv[1])}), total=EPOCHS)):
        bar.set_postfix(val_loss=f"{loss.item():.6f}")
        time.sleep(0.05)  # or it would be over before it could be stopped
