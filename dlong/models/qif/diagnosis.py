"""Why a block's search broke down, and what makes its result doubtful, in the user's terms."""

from __future__ import annotations

import numpy as np
import scipy

from dlong.components.checks import outcome_name
from dlong.errors import DlongError, listed
from dlong.models.qif.overview import Overview
from dlong.numerics.arrays import Floats, Ints

#: With fewer subjects than this for each moment, standard errors are far too small.
_SUBJECTS_A_MOMENT = 3
#: With fewer than this, not even corrected ones are reliable. With more than that, they suffice for weights.
_FEWEST_A_MOMENT, _ENOUGH_A_MOMENT = 2.5, 5
#: With fewer subjects, tests of a binary outcome can reject less than half as often as their level.
_FOR_A_BINARY_OUTCOME = 15
#: A fit lies far from that under independence beyond so many of the latter's standard errors, if its goodness of fit
#: is below this p-value.
_FAR, _SIGNIFICANT, _MOST_NAMED = 2.5, 0.01, 4
_INDEPENDENCE = '`correlation="independence"`'


class WeightsError(DlongError):
    """The moments' weights cannot be estimated, or lead nowhere."""


def separation_error(overview: Overview, block: int, direction: Floats) -> DlongError:
    """The refusal of an estimate at infinity."""
    problem, names = overview.problem, _names(overview, block, direction)
    what = "only 0 or only 1" if problem.family == "binomial" else "only 0"
    wider = ", or use wider blocks" if problem.blocks > 1 else ""
    return DlongError(
        f"There is perfect separation{problem.place(block)}: `{outcome_name(problem.design)}` is {what} in the rows "
        f"that {listed(names)} can pick out, so no finite estimate exists. Remove terms or merge levels{wider}."
    )


def few_subjects_error(overview: Overview, block: int) -> DlongError:
    """The refusal of a block whose subjects cannot show how its moments vary."""
    problem = overview.problem
    return WeightsError(
        f"There are only {overview.summary['present'][block]:,} subjects{problem.place(block)}: too few to weigh up to "
        f"{problem.bases * len(overview.free[block])} moments. {_remedy(overview)}"
    )


def degenerate_error(overview: Overview, block: int, direction: Floats, first: bool) -> DlongError:
    """The refusal of moments that have no variance, and would have infinite weight."""
    problem = overview.problem
    if overview.summary["present"][block] <= problem.bases * len(overview.free[block]):
        return few_subjects_error(overview, block)
    if scarce := _scarce(overview, 1):
        lower = ", or use a lower `degree`" * (problem.degree > 1)
        return WeightsError(f"{scarce}: too few to show how its moments vary. Merge or remove it{lower}.")
    outcome, instead = outcome_name(problem.design), "" if first else f", or use {_INDEPENDENCE}"
    return WeightsError(
        f"The moments of {listed(_names(overview, block, direction))} do not vary between subjects"
        f"{problem.place(block)}. Either very few subjects stand behind them, or the model gives `{outcome}` exactly "
        f"at some time, as it can if that is the same for all. Remove such rows or terms{instead}."
    )


def breakdown_error(overview: Overview, block: int) -> DlongError:
    """The report of a search that has no point to show."""
    return WeightsError(
        f"The search{overview.problem.place(block)} ran off to where the arithmetic fails. Look for extreme values, "
        f"and for a mean model that is far from the data. {_remedy(overview)}"
    )


def no_root(overview: Overview, block: int) -> str:
    """The warning of a search that did not settle."""
    problem = overview.problem
    model = "more `blocks`" if problem.varying else "a more flexible mean model"
    return (
        f"The fit did not converge: no solution of the estimating equations was found{problem.place(block)}. Do not "
        f"rely on its numbers. If the model is far from the data, try {model}; if the subjects are few, fewer terms; "
        f"or use {_INDEPENDENCE}."
    )


def has_few_subjects(overview: Overview) -> bool:
    """Whether a want of subjects, in all or in one level, could explain why the weights fail."""
    moments = overview.problem.bases * len(overview.problem.owners)
    return overview.sample.subjects <= _ENOUGH_A_MOMENT * moments or bool(_scarce(overview, _ENOUGH_A_MOMENT))


def without_weights(overview: Overview) -> str:
    """The warning of a fit that was made under independence instead."""
    few = _scarce(overview, _ENOUGH_A_MOMENT) or f"There are only {overview.sample.subjects:,} subjects"
    return (
        f"{few}: too few to weigh the moments of the {overview.problem.correlation} basis. So this fit is GEE under "
        f"independence, which needs no weights. Report it as such, and ask for it with {_INDEPENDENCE}."
    )


def far_from_independence(
    overview: Overview, values: Floats, independent: Floats, covariance: Floats, statistic: float, df: int
) -> list[str]:
    """The warning of estimates that differ from those under independence, which have this covariance.

    The difference is a combination of the moments that the goodness of fit tests, so that bounds Hausman's statistic.
    """
    distances = np.abs(values - independent) / np.sqrt(np.diag(covariance))
    if not (distances.max() > _FAR and scipy.special.chdtrc(df, statistic) < _SIGNIFICANT):
        return []
    columns = overview.problem.design.predictor
    far = sorted(np.flatnonzero(distances > _FAR), key=lambda k: (not columns[k].factors, -distances[k]))
    named = [f"{listed([columns[k].name])} is {values[k]:#.3g}, against {independent[k]:#.3g}" for k in far]
    more = [f"and {len(far) - _MOST_NAMED} more differ"] * (len(far) > _MOST_NAMED)
    return [
        f"The fit lies up to {distances.max():.1f} standard errors from that under independence: "
        f"{'; '.join(named[:_MOST_NAMED] + more)}. The two agree if the model of the mean is right. Look for a missing "
        f"term, such as a curve in time, or use {_INDEPENDENCE}."
    ]


def cautions(overview: Overview, ranks: Ints, is_corrected: bool, is_weighed: bool) -> list[str]:
    """What to know before trusting a fit whose blocks have these ranks."""
    problem, summary, found = overview.problem, overview.summary, []
    if fractions := summary.get("fractions"):
        found.append(
            f"`{outcome_name(problem.design)}` is not a whole number in {fractions:,} rows. The fit needs only the "
            f"{problem.family} family's mean to hold, but check that this is meant."
        )
    block = int(np.argmin(summary["present"] / ranks))
    if is_corrected:
        found += _corrected_cautions(overview, ranks, block, is_weighed)
    elif summary["present"][block] < _SUBJECTS_A_MOMENT * ranks[block]:
        found.append(
            f"Only {summary['present'][block]:,} subjects stand against {ranks[block]} moments{problem.place(block)}, "
            f"so the standard errors are likely to be far too small. {_remedy(overview)}"
        )
    elif (effective := summary["lengths"][1] ** 2 / summary["lengths"][2] / ranks).min() < 1:
        found.append(
            f"A few subjects hold most of the rows{problem.place(int(np.argmin(effective)))}. They decide the "
            "estimates, and the standard errors are likely to be far too small. Thin their rows, or use a mixed model."
        )
    elif scarce := _scarce(overview, _SUBJECTS_A_MOMENT):
        found.append(f"{scarce}, so the standard errors that rest on them are likely to be far too small.")
    return found


def _corrected_cautions(overview: Overview, ranks: Ints, block: int, is_weighed: bool) -> list[str]:
    """Those that the degrees of freedom do not show."""
    problem, subjects = overview.problem, overview.summary["present"][block]
    is_weighed &= problem.blocks > 1 or ranks[block] > len(overview.free[block])
    if is_weighed and subjects < _FEWEST_A_MOMENT * ranks[block]:
        return [
            f"Only {subjects:,} subjects stand against {ranks[block]} moments{problem.place(block)}, so their weights "
            f"are mostly noise. That costs precision, and the tests are not reliable. {_remedy(overview)}"
        ]
    if problem.blocks > 1 and (scarce := _scarce(overview, _SUBJECTS_A_MOMENT)):
        return [f"{scarce}, so the tests and intervals that rest on them are not reliable. Use fewer `blocks`."]
    if problem.family == "binomial" and overview.sample.copies < _FOR_A_BINARY_OUTCOME:
        return [
            f"With a binary outcome and only {overview.sample.subjects} subjects, the tests can reject much less often "
            "than their level says. A large p-value is then little evidence that an effect is absent."
        ]
    return []


def _remedy(overview: Overview) -> str:
    problem = overview.problem
    ways = ["fewer terms", *["a lower `degree`"] * (problem.degree > 1), *[_INDEPENDENCE] * (problem.bases > 1)]
    return f"Use {', or '.join(ways)}."


def _scarce(overview: Overview, subjects_a_moment: int) -> str | None:
    """The start of a sentence on the rarest level or column, if its subjects are at most this many for each moment."""
    problem = overview.problem
    moments = {"mean": problem.bases, "varying": problem.degree + 3}
    support = overview.summary["support"]
    counts = [(n / moments["mean"], n, what) for what, n in support["mean"].items()]
    for phrase, n in support.get("varying", {}).items():
        block, what = phrase.split(" ", 1)
        counts.append((n / moments["varying"], n, what + problem.place(int(block))))
    share, count, what = min(counts, default=(np.inf, 0, ""))
    return (
        f"Only {count:,} {'subject has' if count == 1 else 'subjects have'} {what}"
        if share <= subjects_a_moment
        else None
    )


def _names(overview: Overview, block: int, direction: Floats) -> list[str]:
    """The columns that take most of a direction among a block's free coefficients. The intercept is a last resort."""
    problem, theta = overview.problem, np.zeros(len(overview.problem.owners))
    theta[overview.free[block]] = direction
    centred = problem.in_blocks(overview.axes.transform[:-1, :-1]) @ theta
    sizes = np.sqrt(np.bincount(problem.owners, centred**2) * np.diag(overview.summary["gram"]))
    chosen = [column for column, size in zip(problem.design.predictor, sizes, strict=True) if size > 0.2 * sizes.max()]
    return [column.name for column in chosen if column.factors] or ["Intercept"]
