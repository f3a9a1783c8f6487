"""What `optimize` needs of an optimizer beyond its public calls."""

from typing import Any

from ..optimizer import Optimizer, rebuild
from ..stopping.trial import Stopper
from ..trials.trial import Trial


def stopper_of(optimizer: Optimizer) -> Stopper:
    """To send the rule along with a trial."""
    return optimizer._stopper  # noqa: SLF001 - an attribute would look public to users


def forget_reports(optimizer: Optimizer, trial: Trial) -> None:
    """For a pending trial that starts over."""
    with optimizer._lock:  # noqa: SLF001 - users go on from a trial's last step instead
        optimizer._ledger.curves.pop(trial.id, None)  # noqa: SLF001 - as above
        stopper_of(optimizer).forget()


def with_settings(optimizer: Optimizer, **changes: Any) -> Optimizer:
    """A copy that goes on with other values for some options."""
    version, algorithm, space, settings, run = optimizer.__reduce__()[1]
    return rebuild(version, algorithm, space, settings | changes, run)
