"""Reading a saved fit as the class that wrote it."""

from __future__ import annotations

import os

from dlong.results import storage
from dlong.results.fit import Fit
from dlong.results.resampled import ResampledFit


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` or `--out` wrote."""
    stored = storage.read(path)
    return Fit(*stored[:5]) if stored.replicates is None else ResampledFit(*stored[:5], stored.replicates)
