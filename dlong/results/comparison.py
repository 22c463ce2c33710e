"""Comparing fits: two by their likelihoods, or several side by side in one table."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from dlong import arguments
from dlong.components.parameters import CURVES, HEADINGS, RESIDUAL
from dlong.components.weights import weighted_count
from dlong.errors import DlongError
from dlong.inference.hypotheses import ChiSquare
from dlong.inference.likelihood_ratio import incomparable, likelihood_ratio
from dlong.results import ratios
from dlong.results.fit import Fit
from dlong.results.table import Line, Table, checked_labels, number_form

_OTHERS = " The same holds for other {}s."
_LIKELIHOODS = {False: ("Log-likelihood", "AIC", "BIC"), True: ("REML log-likelihood", "REML AIC", "REML BIC")}
#: By title and row, each fit's cell and the p-value beside it.
_Sections = dict[str, dict[str, dict[int, tuple[str, str]]]]


def compare(first: Fit, second: Fit, *, assume_nested: bool = False) -> ChiSquare:
    """Test a smaller model against a larger one that contains it, by the likelihood-ratio test.

    Both must be fitted to the same rows and outcome. The formulas must show that the smaller is a special case of the
    larger, as `t` is of `poly(t, 2)`, of a spline in `t` and of `factor(t)`. Fits by REML may differ in their random
    effects only, so fit with `reml=False` to test fixed effects. Where the smaller model drops a random effect the
    p-value is too large, and the result's `note` says so.

    Args:
        first: One of the two fits, which must have a likelihood.
        second: The other fit. Their order does not matter.
        assume_nested: Pass `True` to vouch that the models are nested where only the data could show it, as when one
            column merges the levels of another, or is the sum of two.

    Returns:
        The test, with its `statistic`, `df` and `p_value`.

    Examples:
        A quadratic trend in reaction time fits no better than a straight line.

        >>> data = "examples/sleepstudy.csv"
        >>> line = dlong.lmm("Reaction ~ Days + (Days | Subject)", data, reml=False)
        >>> curve = dlong.lmm("Reaction ~ poly(Days, 2) + (Days | Subject)", data, reml=False)
        >>> test = dlong.compare(line, curve)
        >>> round(test.statistic, 2), test.df, round(test.p_value, 2)
        (1.66, 1, 0.2)
    """
    if not (isinstance(first, Fit) and isinstance(second, Fit)):
        raise DlongError("`compare` takes two fits.")
    return likelihood_ratio(first._fitted, second._fitted, arguments.flag("assume_nested", assume_nested))


def tabulate(
    fits: Mapping[str, Fit] | Sequence[Fit],
    *,
    digits: int = 3,
    level: float | None = None,
    p_values: bool = False,
    exponentiate: bool | str | Sequence[str] = False,
    nested: bool = False,
    labels: Mapping[Any, str] | None = None,
) -> Table:
    """Set fits side by side in a table for a paper, with their terms matched by name.

    The notes below the table say what its numbers are, and caution if its AICs and BICs cannot be compared. The curves
    of varying coefficients are left out.

    Args:
        fits: A dict of fits by the headings of their columns, or a list, whose columns take the models' names.
        digits: How many significant digits a standard error has. Its estimate gets as many decimals.
        level: Give a confidence level, such as 0.95, to show intervals in place of standard errors.
        p_values: Pass `True` for a column of p-values beside each fit, which are those of its `tidy()`. Variance
            components have none.
        exponentiate: Pass `True` for ratios in place of the coefficients that are logarithms, or name the components,
            as for `Fit.tidy`. Each kind of ratio has its own section. The outcomes are taken to be logarithms only if
            no fit shows one.
        nested: Pass `True` to test each fit against the one before it, as `dlong.compare` does.
        labels: Your own names for terms and for fits, such as `{"arm[T.b]": "Drug"}`. A pair such as
            `("variance", "t")` names a term in one component alone. Terms of two fits with one label share a row.

    Returns:
        The table. Print it, or use its `to_markdown()`, `to_latex()` or `to_html()`.

    Examples:
        >>> formula, data = "Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv"
        >>> fits = {"Mixed": dlong.lmm(formula, data), "Robust": dlong.lmm(formula, data, robust=True)}
        >>> table = dlong.tabulate(fits, digits=2, p_values=True, labels={"Days": "Day of short sleep"})
        >>> for line in table.to_text().splitlines()[:4]:
        ...     print(line)
                                     Mixed       p       Robust       p
        Mean
          Intercept            251.4 (6.8)  <0.001  251.4 (7.0)  <0.001
          Day of short sleep    10.5 (1.5)  <0.001   10.5 (1.6)  <0.001
    """
    named, digits = named_fits(fits), arguments.whole_number("digits", digits, 1, 15)
    p_values, every = arguments.flag("p_values", p_values), list(named.values())
    terms = [own.label for fit in every for own in fit._estimate.parameters if own.component != CURVES]
    labels = checked_labels(labels, dict.fromkeys([*named, *(term for _, term in terms), *terms]))
    chosen = ratios.side_by_side([fit._fitted for fit in every], exponentiate)
    sections: _Sections = {title: {} for title in HEADINGS.values()}
    numbers = []
    for k, (name, fit) in enumerate(named.items()):
        table = fit.tidy(0.95 if level is None else level, df=True, exponentiate=list(chosen[k]))
        numbers.append(table.assign(model=name, is_ratio=table["component"].isin(chosen[k])))
        for own, row in zip(fit._estimate.parameters, table.itertuples(), strict=True):
            if own.component != CURVES:
                term = labels.get(own.label, labels.get(own.term, own.term))
                title = chosen[k].get(own.component, own.heading)
                if k in (cells := sections.setdefault(title, {}).setdefault(term, {})):
                    raise DlongError(f"Two terms of the fit `{name}` have the label `{term}`. Give each its own.")
                cells[k] = _cell(row, digits, level is not None), _p_value(row.p_value) * own.is_testable
    residual = labels.get(RESIDUAL.label, labels.get(RESIDUAL.term, RESIDUAL.term))
    if residual in (variances := sections[RESIDUAL.heading]):  # it stays last, whatever the later fits add
        variances[residual] = variances.pop(residual)
    places = {title: list(HEADINGS).index(part) for own in chosen for part, title in own.items() if part in HEADINGS}
    places |= {title: list(HEADINGS.values()).index(title) for title in HEADINGS.values()}
    sections = dict(sorted(sections.items(), key=lambda own: places.get(own[0], len(HEADINGS))))
    sections["Fit"] = _by_row(map(_facts, every))
    tests = _nested_tests(named) if arguments.flag("nested", nested) else []
    sections["Likelihood-ratio test"] = _by_row([{}, *map(_test_cells, tests)])

    word = "model" if p_values else "column"
    notes = [*_legend(every, chosen, level, p_values, word), *_cautions(every, word)]
    notes += ["Each likelihood-ratio test is against the fit to its left."] * bool(tests)
    notes += _by_column([None, *(test.note.replace("`", "") for test in tests)], word)
    heading = [text for name in named for text in (labels.get(name, name), "p")[: 1 + p_values]]
    tidy = pd.concat(numbers, ignore_index=True).pipe(lambda own: own[["model", *own.columns.drop("model")]])
    return Table(("", *heading), tuple(_lines(sections, len(named), p_values)), tuple(notes), tidy)


def ratios_of(fit: Fit) -> Table:
    """The ratios alone, with their intervals and p-values."""
    table = tabulate({"Ratio": fit}, level=0.95, p_values=True, exponentiate=True)
    titles, lines, is_kept = ratios.titles(fit._fitted, True).values(), [], False
    for line in table._lines:
        is_kept = is_kept if line.depth else line.name in titles
        lines += [line] * is_kept
    return replace(table, _lines=tuple(lines), _notes=(table._notes[0], ratios.NOTE))


def _lines(sections: _Sections, fits: int, p_values: bool) -> Iterator[Line]:
    for title, rows in sections.items():
        yield from [Line(title)] * bool(rows)
        for name, cells in rows.items():
            yield Line(name, tuple(text for k in range(fits) for text in cells.get(k, ("", ""))[: 1 + p_values]), 1)


def _by_row(columns: Iterable[Mapping[str, str]]) -> dict[str, dict[int, tuple[str, str]]]:
    """Each fit's cells by their rows' names, as a section. A row without any text is left out."""
    rows = defaultdict[str, dict[int, tuple[str, str]]](dict)
    for k, column in enumerate(columns):
        for name, text in column.items():
            rows[name] |= {k: (text, "")} if text else {}
    return {name: cells for name, cells in rows.items() if cells}


def _nested_tests(named: Mapping[str, Fit]) -> list[ChiSquare]:
    tests = []
    for first, second in itertools.pairwise(named):
        try:
            tests.append(compare(named[first], named[second]))
        except DlongError as error:
            remedy = "Otherwise leave out `nested`, and use `dlong.compare` for the pairs that you want."
            raise DlongError(f"`{second}` cannot be tested against `{first}`. {error} {remedy}") from None
    return tests


def _test_cells(test: ChiSquare) -> dict[str, str]:
    return {"Chi-square": f"{test.statistic:.2f}", "df": f"{test.df}", "p": _p_value(test.p_value)}


def _legend(
    fits: Sequence[Fit], chosen: Sequence[Mapping[str, str]], level: float | None, p_values: bool, word: str
) -> Iterator[str]:
    """What the numbers are, and which tests lie behind any intervals and p-values."""
    yield f"{'Standard errors' if level is None else f'{100 * level:g}% intervals'} are in parentheses."
    scales = (None if "mean" in own else ratios.differences(fit._fitted) for fit, own in zip(fits, chosen, strict=True))
    yield from _by_column([own and f"Effects on the mean are {own}." for own in scales], word)
    if any(chosen):
        yield ratios.NOTE + " A ratio's standard error is the delta method's." * (level is None)
    if p_values or level is not None:
        yield from _by_column([_method(fit, level is not None, p_values) for fit in fits], word)


def _method(fit: Fit, intervals: bool, p_values: bool) -> str:
    rules = " or ".join(dict.fromkeys(rule.name for rule in fit._estimate.degrees.values()))
    errors = "bootstrap" if (is_resampled := hasattr(fit, "n_replicates")) else fit._model.standard_errors or "sandwich"
    method = f"{'t' if rules else 'z'}, with {errors} standard errors" + f" and {rules} degrees of freedom" * bool(
        rules
    )
    if is_resampled:
        sentences = ["Intervals are the bootstrap's percentiles."] * intervals
        return " ".join(sentences + [f"Two-sided tests use {method}."] * p_values)
    uses = " and ".join(["two-sided tests"] * p_values + ["intervals"] * intervals)
    testable = (own.heading for own in fit._estimate.parameters if own.is_testable and own.component != CURVES)
    tested = {own.heading for own in fit._estimate.parameters if own.component in fit._estimate.degrees}
    others = [title.lower() for title in dict.fromkeys(testable) if rules and title not in tested]
    return f"{uses.capitalize()} of coefficients use {method}" + f"; z for {', '.join(others)}" * bool(others) + "."


def _by_column(texts: Sequence[str | None], word: str) -> list[str]:
    """Each fit's note once, with the numbers of the fits that it holds for unless those are all."""
    found = defaultdict[str, list[str]](list)
    for k, text in enumerate(texts, 1):
        if text:
            found[text].append(str(k))
    return [
        text if len(own) == len(texts) else f"{word.capitalize()}{'s' * (len(own) > 1)} {', '.join(own)}: {text}"
        for text, own in found.items()
    ]


def _cautions(fits: Sequence[Fit], word: str) -> list[str]:
    """One for each cause that keeps likelihoods in one row apart."""
    found, others = dict[str, str](), _OTHERS.format(word)
    for (j, first), (k, second) in itertools.combinations(enumerate(fits, 1), 2):
        if _is_reml(first) == _is_reml(second) is not None and (cause := incomparable(first._fitted, second._fitted)):
            text = f"Caution: do not compare the log-likelihoods or AICs in {word}s {j} and {k}. {cause}"
            kind = cause.partition(":")[0]
            found[kind] = found[kind].removesuffix(others) + others if kind in found else text.replace("`", "")
    return [*found.values(), *["The BICs cannot be compared either."] * bool(found)]


def _is_reml(fit: Fit) -> bool | None:
    return None if fit.loglik is None else fit._model.is_restricted


def named_fits(fits: Fit | Mapping[str, Fit] | Sequence[Fit]) -> dict[str, Fit]:
    """Fits without names get their models', with numbers where those repeat."""
    given: Any = (
        list(fits.values()) if isinstance(fits, Mapping) else fits if isinstance(fits, list | tuple) else [fits]
    )
    if not given or not all(isinstance(fit, Fit) for fit in given):
        raise DlongError("`fits` must be a fit, a list of fits, or a dict of fits by name.")
    names = list(map(str, fits)) if isinstance(fits, Mapping) else [fit.model for fit in given]
    names = [f"{name} {k}" if names.count(name) > 1 else name for k, name in enumerate(names, 1)]
    return dict(zip(names, given, strict=True))


def _cell(row: Any, digits: int, as_interval: bool) -> str:
    form = number_form(row.std_error if 0 < row.std_error < math.inf else abs(row.estimate), digits)
    others = [row.conf_low, row.conf_high] if as_interval else [row.std_error]
    known = not any(map(math.isnan, others))
    return format(row.estimate, form) + f" ({', '.join(format(own, form) for own in others)})" * known


def _p_value(value: float) -> str:
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _facts(fit: Fit) -> dict[str, str]:
    """A restricted likelihood has a row of its own, since it compares with no other kind."""
    facts = {"Subjects": f"{fit.n_subjects:,}", "Rows": f"{fit.n_obs:,}"}
    is_weighted, copies = bool(fit._design.specification.weights), fit._estimate.sample.weighted_subjects
    facts["Subjects by weight"] = weighted_count(copies) * is_weighted
    for reml, names in _LIKELIHOODS.items():
        values = zip(names, (fit.loglik, fit.aic, fit.bic), strict=True)
        facts |= {name: f"{value:.2f}" if _is_reml(fit) == reml else "" for name, value in values}
    return facts | {"Caution": "NOT CONVERGED" if not fit.converged else "see its notes" if fit.notes else ""}
