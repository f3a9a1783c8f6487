"""The options of `BayesOpt`, which documents them."""

from dataclasses import dataclass

from ...model.process import KERNELS
from ...strategy import Settings, option
from ...support import checks


@dataclass(frozen=True, kw_only=True)
class BayesSettings(Settings):
    initial: int | None = option(None, checks.integer, 1, 10**5)
    design: str = option("central", checks.one_of, ("central", "uniform"))
    kernel: str = option("matern52", checks.one_of, KERNELS)
    acquisition: str = option("log_ei", checks.one_of, ("log_ei", "ei", "pi", "bound"))
    exploration: float = option(1.8, checks.positive)
    fit: str = option("map", checks.one_of, ("map", "ml"))
    warp: bool = option(True, checks.flag)
    trust_region: bool = option(True, checks.flag)
    max_points: int = option(300, checks.integer, 20, 5000)
