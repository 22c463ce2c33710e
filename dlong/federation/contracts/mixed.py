"""The steps of the mixed model and of WiSER."""

from __future__ import annotations

from collections.abc import Callable

from dlong.federation.contracts.contract import MIXED, Contract, Given, Sizes, axes_of
from dlong.federation.kinds import Kind, Kinds, either, named, numbers, one_of, whole
from dlong.formula.design import Design
from dlong.models.lmm import steps as lmm
from dlong.models.wiser import steps as wiser
from dlong.models.wiser.starts import TRIALS_A_ROUND

POINT = ("blocks", "tau", "sigma")


def projection(design: Design, given: Given) -> Kinds:
    """The axes of the subjects' projections."""
    c, q, _, _ = Sizes.of(design)
    return {"mean_axes": axes_of(c), "random_axes": axes_of(q), "centre": numbers()}


def _fourth_moments(c: int, q: int) -> dict[str, Kind]:
    return {"A": numbers(q, q), "AA": numbers(q * q, q * q), "BB": numbers(c * q, c * q)}


def overview_gives(design: Design, given: Given) -> Kinds:
    """The first round's sums."""
    c, q, _, w = Sizes.of(design)
    kinds = {"counts": whole(3), "totals": numbers(4), "between": numbers(q + c, q + c), "within": numbers(c, c)}
    kinds |= {"within_rows": numbers(), "inverse_sizes": numbers(), **_fourth_moments(c, q)}
    return kinds | ({"variance_gram": numbers(w, w), "variance_support": whole(w)} if "variance_shift" in given else {})


def criterion_takes(design: Design, given: Given) -> Kinds:
    """Where the likelihood is evaluated."""
    c, q, _, _ = Sizes.of(design)
    own = {"factor": numbers(q, q), "directions": numbers(q, q), "contrasts": either(numbers(1, c), numbers(c, c))}
    return {**projection(design, given), **own}


def criterion_gives(design: Design, given: Given) -> Kinds:
    """The sums behind it and its derivatives."""
    c, q, _, _ = Sizes.of(design)
    return {**_fourth_moments(c, q), "CC": numbers(c, c), "AU": numbers(q * q, q * q), "log_determinant": numbers()}


def wiser_takes(*names: str) -> Callable[[Design, Given], Kinds]:
    """The axes, beta, and these parameters."""

    def takes(design: Design, given: Given) -> Kinds:
        c, q, k, w = Sizes.of(design)
        kinds = {
            "axes": named({"mean": axes_of(c), "random": axes_of(q), "variance": axes_of(w)}),
            "taus": either(numbers(1, w), numbers(TRIALS_A_ROUND, w)),
            "blocks": one_of(list(design.block_sizes("random"))),
            "beta": numbers(c - 1),
            "tau": numbers(w),
            "sigma": numbers(k),
            "floor": numbers(),
            "working_tau": numbers(w),
            "working_sigma": numbers(k),
            "sigma_factor": numbers(q, q),
        }
        return {name: kinds[name] for name in ("axes", "beta", *names)}

    return takes


def _equations_gives(design: Design, given: Given) -> Kinds:
    n, w = Sizes.of(design).parameters, Sizes.of(design).w
    kinds = dict.fromkeys(("score_products", "information", "hessian"), numbers(n, n))
    return {"score": numbers(n), **kinds, "excess": numbers(w, w), "likelihood": numbers(), "loss": numbers()}


def _least_squares_gives(design: Design, given: Given) -> Kinds:
    _, _, k, w = Sizes.of(design)
    return {"normal": numbers(k, k), "right": numbers(k), "log_squares": numbers(w)}


def _diagonal_gives(design: Design, given: Given) -> Kinds:
    n, w = given["taus"].shape
    return {"loss": numbers(n), "negligible": whole(n), "right": numbers(n, w), "normal": numbers(n, w, w)}


CONTRACTS = (
    Contract(lmm.overview, ("lmm",), "check the model and start it", projection, overview_gives),
    Contract(lmm.criterion, ("lmm",), "evaluate the likelihood", criterion_takes, criterion_gives),
    Contract(
        wiser.overview,
        ("wiser",),
        "check the model and start it",
        lambda design, given: {**projection(design, given), "variance_shift": numbers(Sizes.of(design).w)},
        overview_gives,
    ),
    Contract(
        wiser.equations,
        MIXED,
        "evaluate the estimating equations",
        wiser_takes(*POINT, "working_tau", "working_sigma"),
        _equations_gives,
    ),
    Contract(wiser.least_squares, ("wiser",), "find a start", wiser_takes("blocks", "floor"), _least_squares_gives),
    Contract(
        wiser.diagonal_loss,
        ("wiser",),
        "improve the start",
        wiser_takes("taus", "sigma_factor", "floor"),
        _diagonal_gives,
    ),
)
