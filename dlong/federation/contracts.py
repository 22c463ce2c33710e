"""The steps that a site runs for a coordinator: what each takes, and exactly what it gives back.

Both sides hold each message to these. A step that is not listed here never runs at a site.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dlong.engine import scan
from dlong.engine.steps import SiteStep, Step
from dlong.federation.agreement import SITE_NAME
from dlong.federation.kinds import Kind, Kinds, counts, either, maybe, moments, named, numbers, one_of, whole
from dlong.formula import allowed
from dlong.formula.design import Design
from dlong.models.catalogue import MODELS
from dlong.models.lmm import steps as lmm
from dlong.models.qif import steps as qif
from dlong.models.qif.families import CORRELATIONS, FAMILIES, basis_count
from dlong.models.qif.overview import MAX_MOMENTS
from dlong.models.resampling import at_sites
from dlong.models.scm.basis import MAX_DEGREE
from dlong.models.wiser import steps as wiser
from dlong.models.wiser.fit import START_NAMES
from dlong.models.wiser.starts import TRIALS_A_ROUND
from dlong.numerics.covariance import Structure

MIXED, MARGINAL = ("lmm", "wiser"), ("qif", "scm")
MAX_REPLICATES, _MAX_SUBSETS, _MAX_REWEIGHTINGS = 20_000, 200, 100
_ORIGINS = ("numeric", "boolean", "text", "categorical", "numbers", "dates")
_FLAG = one_of(True, False)
Given = Mapping[str, Any]


class Contract(NamedTuple):
    """`gives` is asked only once the parameters are of the kinds that `takes` names."""

    step: Step | SiteStep
    models: tuple[str, ...]
    purpose: str
    takes: Callable[[Design, Given], Kinds]
    gives: Callable[[Design, Given], Kinds]


class _Sizes(NamedTuple):
    """The mean's columns with the outcome, the random effects, their covariance's entries, and the variance's."""

    c: int
    q: int
    k: int
    w: int

    @classmethod
    def of(cls, design: Design) -> _Sizes:
        blocks, w = design.block_sizes("random"), len(design.columns.get("variance", [None]))
        return cls(len(design.columns["mean"]) + 1, sum(blocks), len(Structure(blocks)), w)

    @property
    def parameters(self) -> int:
        return self.c - 1 + self.w + self.k


def parameter_count(design: Design, given: Given) -> int:
    """How many parameters a frozen design has; with curves, in each block."""
    if "random" in design.columns:
        return _Sizes.of(design).parameters
    return len(design.predictor) + len(design.columns.get("varying", ())) * int(given["degree"])


def _axes(columns: int) -> Kind:
    return numbers(columns + 1, columns)


def _scan_gives(design: Design, given: Given) -> Kinds:
    def is_order(text: str) -> bool:
        return isinstance(levels := json.loads(text), list) and all(isinstance(level, str) for level in levels)

    kinds = {"rows": whole(least=1), "dropped": whole(), "subjects": whole(least=1), "weights": numbers(2)}
    for node in (*design.specification.responses, *design.specification.variables):
        kinds |= {f"kind:{node}": maybe(counts(_ORIGINS.__contains__)), f"sum:{node}": maybe(numbers())}
        kinds |= {f"levels:{node}": maybe(counts()), f"order:{node}": maybe(counts(is_order))}
    columns = maybe(counts((*_ORIGINS, SITE_NAME).__contains__))._replace(size=10)
    kinds |= {f"column:{name}": columns for name in design.specification.columns}
    degrees = {call: allowed.bind(call)[1].get("degree", 1) for call in scan.waiting(design)}
    return kinds | {f"moments:{call}": moments(degree + 1) for call, degree in degrees.items()}


def _projection(design: Design, given: Given) -> Kinds:
    c, q, _, _ = _Sizes.of(design)
    return {"mean_axes": _axes(c), "random_axes": _axes(q), "centre": numbers()}


def _fourth_moments(c: int, q: int) -> dict[str, Kind]:
    return {"A": numbers(q, q), "AA": numbers(q * q, q * q), "BB": numbers(c * q, c * q)}


def _overview_gives(design: Design, given: Given) -> Kinds:
    c, q, _, w = _Sizes.of(design)
    kinds = {"counts": whole(3), "totals": numbers(4), "between": numbers(q + c, q + c), "within": numbers(c, c)}
    kinds |= {"within_rows": numbers(), "inverse_sizes": numbers(), **_fourth_moments(c, q)}
    return kinds | ({"variance_gram": numbers(w, w), "variance_support": whole(w)} if "variance_shift" in given else {})


def _criterion_takes(design: Design, given: Given) -> Kinds:
    c, q, _, _ = _Sizes.of(design)
    own = {"factor": numbers(q, q), "directions": numbers(q, q), "contrasts": either(numbers(1, c), numbers(c, c))}
    return {**_projection(design, given), **own}


def _criterion_gives(design: Design, given: Given) -> Kinds:
    c, q, _, _ = _Sizes.of(design)
    return {**_fourth_moments(c, q), "CC": numbers(c, c), "AU": numbers(q * q, q * q), "log_determinant": numbers()}


def _wiser_takes(*names: str) -> Callable[[Design, Given], Kinds]:
    def takes(design: Design, given: Given) -> Kinds:
        c, q, k, w = _Sizes.of(design)
        kinds = {
            "axes": named({"mean": _axes(c), "random": _axes(q), "variance": _axes(w)}),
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
    n, w = _Sizes.of(design).parameters, _Sizes.of(design).w
    kinds = dict.fromkeys(("score_products", "information", "hessian"), numbers(n, n))
    return {"score": numbers(n), **kinds, "excess": numbers(w, w), "likelihood": numbers(), "loss": numbers()}


def _least_squares_gives(design: Design, given: Given) -> Kinds:
    _, _, k, w = _Sizes.of(design)
    return {"normal": numbers(k, k), "right": numbers(k), "log_squares": numbers(w)}


def _diagonal_gives(design: Design, given: Given) -> Kinds:
    n, w = given["taus"].shape
    return {"loss": numbers(n), "negligible": whole(n), "right": numbers(n, w), "normal": numbers(n, w, w)}


def _blocks_take(design: Design, given: Given) -> dict[str, Kind]:
    def are_edges(edges: Any) -> bool:
        if not (numbers(np.size(edges)).fits(edges) and len(edges) > 1 and (edges[1:] > edges[:-1]).all()):
            return False
        if "varying" not in design.columns:
            return bool(len(edges) == 2)
        return not degree.fits(given.get("degree")) or (len(edges) - 1) * parameter_count(design, given) <= MAX_MOMENTS

    degree = whole(least=1, most=MAX_DEGREE) if "varying" in design.columns else one_of(0)
    return {"degree": degree, "edges": Kind(are_edges)}


def _start_takes(design: Design, given: Given) -> dict[str, Kind]:
    return {**_blocks_take(design, given), "family": one_of(*FAMILIES), "axes": _axes(len(design.predictor) + 1)}


def _start_gives(design: Design, given: Given) -> Kinds:
    blocks, m, c = len(given["edges"]) - 1, parameter_count(design, given), len(design.predictor)

    def is_in_a_block(phrase: str) -> bool:
        return " " in phrase and phrase.split(" ")[0] in map(str, range(blocks))

    in_blocks = {"varying": counts(is_in_a_block, times=blocks)} if "varying" in design.columns else {}
    kinds = {"counts": whole(3), "totals": numbers(4), "gram": numbers(c, c), "present": whole(blocks)}
    kinds |= {"support": named({"mean": counts()} | in_blocks), "lengths": numbers(3, blocks)}
    kinds |= {} if given["family"] == "gaussian" else {"out_of_range": whole(), "fractions": whole()}
    kinds |= {"clocks": counts(), "outside": whole(2)} if "varying" in design.columns else {}
    return kinds | {"score": numbers(blocks, m), "slope": numbers(blocks, m, m)}


def _moments_take(design: Design, given: Given) -> Kinds:
    def for_each_block(bases: int) -> Kind:  # the edges and the degree are checked by the time that this is
        return Kind(lambda value: numbers(len(given["edges"]) - 1, bases * parameter_count(design, given)).fits(value))

    duals = one_of(None) if given.get("correlation") == "independence" else either(one_of(None), for_each_block(2))
    own = {"correlation": one_of(*CORRELATIONS), "theta": for_each_block(1), "duals": duals, "joint": _FLAG}
    return _start_takes(design, given) | own


def _moments_give(design: Design, given: Given) -> Kinds:
    (blocks, m), size = given["theta"].shape, basis_count(given["correlation"]) * given["theta"].shape[1]
    kinds = {"score": numbers(blocks, size), "slope": numbers(blocks, size, m), "spread": numbers(blocks, size, size)}
    kinds |= {"joint": numbers(blocks * size, blocks * size)} if given["joint"] else {}
    derivatives = {"response": numbers(blocks, size, m), "curvature": numbers(blocks, m, m)}
    return kinds if given["duals"] is None else kinds | derivatives


def _leverages_take(design: Design, given: Given) -> Kinds:
    def shaped(shape: Callable[[int, int], tuple[int, ...]]) -> Kind:  # theta is checked by the time that this is
        def fits(value: Any) -> bool:
            blocks, m = given["theta"].shape
            return numbers(*shape(blocks, basis_count(given["correlation"]) * m)).fits(value)

        return Kind(fits)

    kinds = {name: kind for name, kind in _moments_take(design, given).items() if name not in ("duals", "joint")}
    return kinds | {
        "roots": shaped(lambda blocks, size: (blocks, size, size)),
        "high": shaped(lambda blocks, _: (2, blocks)),
    }


def _leverages_give(design: Design, given: Given) -> Kinds:
    return {"trimmed": numbers(*given["roots"].shape), "skew": numbers(*given["roots"].shape[:2])}


def _draws_take(given: Given) -> dict[str, Kind]:
    kinds = {"seed": whole(), "first": whole(), "subsets": whole(least=1, most=_MAX_SUBSETS)}
    return kinds | {
        "replicates": whole(least=2, most=MAX_REPLICATES),
        "population": whole(least=1),
        "size": whole(least=1),
    }


def _scores_give(design: Design, given: Given) -> Kinds:
    n = _Sizes.of(design).parameters
    scores = numbers(given["subsets"], given["replicates"], n)
    return {"size": whole(least=1), "scores": scores, "information": numbers(n, n), "hessian": numbers(n, n)}


def _refits_take(design: Design, given: Given) -> Kinds:
    def are_values(rows: Any) -> bool:
        return isinstance(rows, list) and all(
            isinstance(r, list) and [*map(type, r)] == [str, str, float] for r in rows
        )

    model, options = "lmm", {"reml": _FLAG, "robust": _FLAG}
    if "variance" in design.columns:
        reweightings = either(one_of(None), whole(least=1, most=_MAX_REWEIGHTINGS))
        model, options = (
            "wiser",
            {"reweightings": reweightings, "start": either(one_of(None, *START_NAMES), Kind(are_values))},
        )
    means = {str(node): maybe(numbers()) for node in (*design.specification.responses, *design.specification.variables)}
    own = {"model": one_of(model), "options": named(options), "means": named(means)}
    return _draws_take(given) | own | {"copies": whole(least=2, most=2**53), "parametric": _FLAG}


def _refits_give(design: Design, given: Given) -> Kinds:
    def for_each_subset(most: int, *shape: int, kind: Callable[..., Kind] = numbers) -> Kind:
        return either(*(kind(count, *shape) for count in range(1, most + 1)))

    most, replicates, n = (
        given["subsets"],
        given["replicates"],
        len(MODELS[given["model"]].labels(design, given["options"])),
    )
    kinds = {"values": for_each_subset(most, replicates, n), "failed": for_each_subset(most, replicates, kind=whole)}
    kinds |= {"own": for_each_subset(most, n), "makeup": for_each_subset(most, 3), "shrunk": for_each_subset(most)}
    kinds |= {name: for_each_subset(most, n, kind=whole) for name in ("at_boundary", "cramped")}
    return kinds | {"size": whole(least=1), "failures": counts()}


_POINT = ("blocks", "tau", "sigma")
CONTRACTS = {
    contract.step.name: contract
    for contract in (
        Contract(scan.scan, MIXED + MARGINAL, "find the levels and the means", lambda *_: {}, _scan_gives),
        Contract(lmm.overview, ("lmm",), "check the model and start it", _projection, _overview_gives),
        Contract(lmm.criterion, ("lmm",), "evaluate the likelihood", _criterion_takes, _criterion_gives),
        Contract(
            wiser.overview,
            ("wiser",),
            "check the model and start it",
            lambda design, given: {**_projection(design, given), "variance_shift": numbers(_Sizes.of(design).w)},
            _overview_gives,
        ),
        Contract(
            wiser.equations,
            MIXED,
            "evaluate the estimating equations",
            _wiser_takes(*_POINT, "working_tau", "working_sigma"),
            _equations_gives,
        ),
        Contract(
            wiser.least_squares, ("wiser",), "find a start", _wiser_takes("blocks", "floor"), _least_squares_gives
        ),
        Contract(
            wiser.diagonal_loss,
            ("wiser",),
            "improve the start",
            _wiser_takes("taus", "sigma_factor", "floor"),
            _diagonal_gives,
        ),
        Contract(
            qif.start,
            MARGINAL,
            "check the model and start it",
            lambda design, given: _start_takes(design, given) | {"centre": numbers()},
            _start_gives,
        ),
        Contract(qif.moments, MARGINAL, "evaluate the estimating equations", _moments_take, _moments_give),
        Contract(
            qif.leverages,
            MARGINAL,
            "check that few subjects do not decide the weights",
            _leverages_take,
            _leverages_give,
        ),
        Contract(
            qif.time_products,
            ("scm",),
            "tell whether each block has enough distinct times",
            _blocks_take,
            lambda design, given: {"products": numbers(len(given["edges"]) - 1, *[given["degree"] + 1] * 2)},
        ),
        Contract(
            at_sites.resampled_scores,
            MIXED,
            "resample the estimating equations",
            lambda design, given: {**_wiser_takes(*_POINT)(design, given), **_draws_take(given)},
            _scores_give,
        ),
        Contract(at_sites.refitted, MIXED, "fit the model to resampled subsets", _refits_take, _refits_give),
    )
}
