"""Reading a saved fit as the class that wrote it."""

from __future__ import annotations

import os
from collections.abc import Callable

from dlong.results import storage
from dlong.results.curves import ScmFit
from dlong.results.fit import Fit
from dlong.results.marginal import QifFit
from dlong.results.process import ProcessFit
from dlong.results.resampled import ResampledFit


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` or `--out` wrote."""
    stored = storage.read(path)
    if stored.details is None:
        return (ProcessFit if stored.model == "nglmm" else Fit)(*stored[:5])
    kinds: dict[str, Callable[..., Fit]] = {"qif": QifFit, "scm": ScmFit, "nglmm": ProcessFit}
    return kinds.get(stored.model, ResampledFit)(*stored)
