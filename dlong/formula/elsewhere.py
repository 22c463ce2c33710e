"""Functions that formulas have in R's packages and in patsy, and what to write in their place."""

from __future__ import annotations

from dlong.formula.syntax import Call, Literal, Name, Node, Operation, label

_RANDOM = "Write the random term `(1 | {x})`."
_SPLINE = "For a smooth curve without a penalty, write `ns({x}, df=4)`."
_PROCESS = (
    "For a correlation that falls with the distance in time, write `(1 | {id})` and use `nglmm` with `time` and "
    '`process="exponential"`.'
)
_BY_VISIT = 'write `(1 | {id})`, and use `wiser` with `variance="~ {visit}"`, which has robust standard errors.'
#: In these, `x` is the first argument, and `all` are all that have no name.
_FUNCTIONS = {
    "cbind": (
        "The outcome is one column. For successes and failures, give each trial a row of its own with 1 or 0, and use "
        '`qif` with `family="binomial"` and `correlation="exchangeable"`. Fit several outcomes one at a time.'
    ),
    "Surv": "dlong has no models for times to an event, or for censored outcomes.",
    "ordered as.ordered": (
        "Write `factor({x}, ordered=FALSE)` to compare each level with the first, or `C({x}, poly)` for the polynomial "
        "contrasts that R gives an ordered factor."
    ),
    "interaction": "For a mean for each combination of levels, write `{crossed}`.",
    "as.integer int": "For numbers, write `trunc({x})`. For a factor's codes, add them to the data as a column.",
    "as.double float": "Write `as.numeric({x})`.",
    "as.character str strata fct as_factor": "Write `factor({x})`.",
    "as.logical bool": "Write `I({x} != 0)`.",
    "is.na isna isnull": "A row with a missing value is dropped. Add the indicator to the data as a column.",
    "if_else fifelse": "Write `ifelse({all})`.",
    "fct_relevel": "Write `relevel({all})`.",
    "dummy": "Write `as.numeric({x} == {second})`.",
    "s te ti t2 lo pspline cr gp nsk naturalSpline": _SPLINE,
    "bSpline": "Write `bs({x}, df=4)`.",
    "pol": "Write `poly({x}, {second}, raw=TRUE)`.",
    "lsp lspline": "Write `bs({x}, knots={second}, degree=1)`.",
    "Error frailty": _RANDOM,
    "cluster": f"{_RANDOM[:-1]} with `robust=True`, or give `qif` the column as `subject`.",
    "Q": "Put the column's name in backticks.",
}
#: Covariance structures, as in `us(visit | id)`.
_STRUCTURES = {
    "us un": (
        "For correlated random effects, write `({effects} | {id})`. An unstructured covariance of the visits "
        f"themselves, as in an MMRM, cannot be fitted. For the nearest, {_BY_VISIT}"
    ),
    "diag": "For uncorrelated random effects, write `({effects} || {id})`.",
    "cs homcs": "For compound symmetry among a subject's rows, write `(1 | {id})`.",
    "csh": f"For a variance for each visit, {_BY_VISIT}",
    "ar1 ar1h hetar1 ou exp sp_exp toep toeph ad adh": _PROCESS,
}


def instead_of(call: Call) -> str | None:
    """The advice for a call that is known from elsewhere."""
    first, *rest = call.arguments or (Name("x"),)
    if isinstance(first, Operation) and first.operator in ("|", "||"):
        effects, subject = first.operands
        visit = next((node for node in (effects, *getattr(effects, "operands", ())) if isinstance(node, Name)), "visit")
        if advice := _look_up(_STRUCTURES, call.function):
            return advice.format(effects=effects, id=subject, visit=visit)
    if call.function == "s" and any(key == "bs" and label(value)[1:-1] == "re" for key, value in call.keywords):
        return _RANDOM.format(x=first)
    if call.function == "rcs":
        count = rest[0].value if rest and isinstance(rest[0], Literal) and isinstance(rest[0].value, float) else 5
        return f"Write `ns({first}, df={count - 1:g})`, which is such a spline with other knots, or give it `knots`."
    if call.function in ("cut", "findInterval"):
        return _classes(call, first)
    if call.function in ("min", "max") and len(rest) == 1:
        return f"For the {'less' if call.function == 'min' else 'greater'} in each row, write `p{call}`."
    if call.function == "Error" and isinstance(first, Operation):
        first = first.operands[0]
    if advice := _look_up(_FUNCTIONS, call.function):
        crossed = " * ".join(f"factor({node})" for node in call.arguments)
        second = rest[0] if rest else 2 if call.function == "pol" else "..."
        return advice.format(x=first, second=second, all=", ".join(map(str, call.arguments)), crossed=crossed)
    return None


def _look_up(table: dict[str, str], function: str) -> str | None:
    return next((advice for names, advice in table.items() if function in names.split()), None)


def _classes(call: Call, x: Node) -> str:
    """Each class gets the number of breaks that lie below it."""
    given = dict(zip(("x", "breaks"), call.arguments, strict=False)) | dict(call.keywords)
    breaks, is_cut = given.get("breaks"), call.function == "cut"
    points = breaks.arguments if isinstance(breaks, Call) and breaks.function == "c" else ()
    sign = ">" if is_cut and str(given.get("right")) not in ("FALSE", "False", "F") else ">="
    if not (inner := points[1:-1] if is_cut else points):
        return f"Write out the breaks between the classes, as in `factor(({x} {sign} 40) + ({x} {sign} 60))`."
    count = " + ".join(f"({x} {sign} {point})" for point in inner)
    if is_cut:
        return f"Write `factor({count})`, which numbers the classes from 0, and leaves the outer ones open."
    return f"Write `I({count})`."
