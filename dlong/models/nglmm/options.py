"""The options of `nglmm`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dlong import arguments
from dlong.declaration.options import Option, Options, choice, column, degrees_of_freedom, flag, whole

PROCESSES = ("irw", "rw", "exponential", "matern", "matern-asymmetric", "none")
CHOICES = {"effects": ("normal", "nig"), "driver": ("normal", "nig", "gal", "cauchy"), "noise": ("normal", "nig", "t")}
MIXINGS = ("observation", "subject")
MOST_CUTS = 1000
_SAMPLER = "If a part is not normal"


def _process(name: str, value: Any) -> str:
    return arguments.choice(name, "none" if value is None else value, PROCESSES)


def _parts(text: str) -> Any:
    return text == "all" if text in ("all", "none") else [part.strip() for part in text.split(",")]


@dataclass(frozen=True, kw_only=True)
class NglmmOptions(Options):
    """Fit a mixed model with a process in time.

    Each subject has a process of its own, and no random part need be normal.
    """

    name = "nglmm"
    example = 'dlong nglmm sleepstudy.csv "Reaction ~ Days + (1 | Subject)" --time Days --process rw --noise t'

    time: str | None = column("The column of times, as numbers or as in years(visit, entry).", None)
    process: str = choice(
        PROCESSES, "rw is a random walk, irw its integral, and exponential is Ornstein-Uhlenbeck.", check=_process
    )
    effects: str = choice(CHOICES["effects"], "The random effects' distribution; nig allows for unusual subjects.")
    driver: str = choice(CHOICES["driver"], "The distribution of the process's shocks; heavy tails let it jump.")
    noise: str = choice(CHOICES["noise"], "The measurement error's distribution; nig and t discount outliers.")
    reml: bool = flag(False, "REML in place of maximum likelihood, if all parts are normal.", is_recent=True)
    df: str = degrees_of_freedom()
    #: The parts that are skewed.
    skew: Any = Option(
        "Which nig or gal parts may be skewed: all, none, or such as driver,noise.",
        parse=_parts,
        default=True,
        as_text="all",
        metavar="PARTS",
        section=_SAMPLER,
    ).field()
    mixing: str = choice(
        MIXINGS, "Whether single readings are outliers, or whole subjects are noisier.", section=_SAMPLER
    )
    mesh: int = whole(
        1, "Make the process's mesh K times as fine; try 2 to check a fit.", least=1, most=MOST_CUTS, section=_SAMPLER
    )
    chains: int = whole(
        4, "How many chains search for the start of the last rounds.", least=2, most=100, section=_SAMPLER
    )
    tolerance: float = Option(
        "The Monte Carlo error to aim for in the fixed effects, in standard errors.",
        lambda name, value: arguments.probability(name, value, 0.1),
        float,
        0.1,
        metavar="SHARE",
        section=_SAMPLER,
    ).field()
    seed: int = whole(0, "The same seed gives the same result.", least=0, metavar="N", section=_SAMPLER)
