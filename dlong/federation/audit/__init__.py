"""What a site learns of its own rows before it answers. None of these steps' summaries leaves it.

`profiles` finds each variable's levels and usual value, `cells` counts the subjects behind all that a reply sets apart,
and `leverage` looks for a combination of columns that is one subject's alone. Each is a sum over partitions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from dlong.data.rows import Rows
from dlong.data.sampling import Subsets
from dlong.engine.steps import ROWS, Step, SubsetRunner, step
from dlong.engine.summary import Summary
from dlong.federation.audit import cells, leverage, profiles
from dlong.federation.audit.findings import Finding
from dlong.federation.audit.survey import Scope
from dlong.formula.design import Design

#: Raise it when the audit gets stricter, so that no cached audit and no held reply passes by the earlier rules.
EDITION = 3


class Audit(NamedTuple):
    """`rarest` is the fewest subjects that set anything apart. The first of the `findings` is the plainest."""

    subjects: int
    copies: float
    outside: bool
    rarest: int
    findings: tuple[Finding, ...]

    @classmethod
    def read(cls, plain: list[Any]) -> Audit:
        """From its JSON."""
        subjects, copies, outside, rarest, findings = plain
        return cls(subjects, copies, outside, rarest, tuple(Finding(*finding) for finding in findings))


def take_audit(reduce: Callable[..., Summary], design: Design, scope: Scope, minimum: int) -> Audit:
    """Look for groups of fewer subjects than the `minimum`, in up to three rounds of a runner's `reduce`."""
    found = reduce(profiles.describe, scope=scope)
    totals = found["subjects"], found["copies"], bool(found["outside"])
    known = {block: profiles.Profile.of(own, design) for block, own in found["blocks"].items()}
    if findings := profiles.findings(found["blocks"], design):
        return Audit(*totals, found["subjects"], findings)
    counts = reduce(cells.count, scope=scope, profiles=known)
    rarest, findings = cells.findings(counts, known, design, scope, minimum)
    if not findings and minimum > 1:
        findings = leverage.findings(reduce, known, design, scope)
    return Audit(*totals, min(rarest, found["subjects"]), findings)


def subset_findings(runner: SubsetRunner, subsets: Subsets, scope: Scope, minimum: int) -> list[Finding]:
    """What the audit finds in any of the subsets, each taken as if it were the whole site."""
    found = runner.resample(audit_subset, subsets, 1, scope=scope, minimum=minimum)
    return [finding for audit in found.values() for finding in audit.findings]


@step("site-audit-subset", ROWS, with_design=True)
def audit_subset(rows: Rows, design: Design, subset: int, batch: int, scope: Scope, minimum: int) -> Summary:
    """A subset is one partition, so all rounds of its audit run in one task."""

    def reduce(step: Step, **parameters: Any) -> Summary:
        return Summary(step.function(rows, design, **parameters))

    return Summary({str(subset): take_audit(reduce, design, scope, minimum)})
