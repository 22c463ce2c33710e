"""The result of `nglmm`: a fit that can follow each subject through time."""

from __future__ import annotations

import functools
import math
import numbers
import os
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import special

from dlong import arguments
from dlong.data.columns import comparable
from dlong.data.drafts import draft
from dlong.data.files import file_system
from dlong.data.sources import open_source
from dlong.engine.dask_runner import dask_runner
from dlong.errors import DlongError
from dlong.formula.specification import columns_of
from dlong.models.nglmm import kernels, tracking
from dlong.models.nglmm.processes import KINDS
from dlong.results.fit import Fit
from dlong.results.process_prediction import ProcessPredictor


@dataclass(frozen=True, eq=False, repr=False)
class ProcessFit(Fit):
    """A fit with a process in time for each subject. All else is as on `Fit`."""

    def track(
        self,
        data: Any,
        mode: str = "smooth",
        quantity: str = "level",
        *,
        level: float = 0.95,
        below: float | None = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame | None:
        """Each row's subject and time, with estimate, std_error, conf_low and conf_high, sorted by the first two.

        Args:
            data: Any table or path that the estimators take. A row whose outcome is missing is predicted too.
            mode: Which of the subject's outcomes count: `"smooth"` takes all, `"nowcast"` those up to and at the row's
                time, and `"forecast"` those before it.
            quantity: `"level"` is the outcome without its noise, and `"slope"` its rate of change. `"process"` and
                `"process-slope"` are the process's own parts of them.
            level: That of the intervals.
            below: Adds the column `p_below`, the probability that the quantity lies below this.
            out: A folder to write Parquet files to, partition by partition. Nothing is returned then.
            overwrite: Whether it may replace an earlier such folder.
            storage_options: For fsspec.
        """
        model, specification = self._predictor(storage_options).model, self._design.specification
        request = {"model": model, "mode": arguments.choice("mode", mode, list(tracking.STAGES))}
        request["quantity"] = arguments.choice("quantity", quantity, tracking.QUANTITIES)
        if quantity.endswith("slope") and KINDS[model.process] in (kernels.WALK, kernels.EXPONENTIAL):
            raise DlongError(
                f"The process `{model.process}` is too rough to have a slope. `irw` and `matern` have one."
            )
        factors = [node for node in specification.variables if specification.time in columns_of(node)]
        factors = [node for node in factors if (own := self._design.levels.get(str(node))) and own.kind != "boolean"]
        if quantity == "slope" and factors:
            raise DlongError(f'`{factors[0]}` is a factor of the time, and has no slope. Use `"process-slope"`.')
        if below is not None and not (isinstance(below, numbers.Real) and math.isfinite(below)):
            raise DlongError(f"`below` must be a finite number, not {below!r}.")
        names = (str(specification.subject), str(specification.time))
        table = functools.partial(_table, names, arguments.probability("level", level), below)

        covariates = specification.only(specification.parts, outcome=False, subject=True)
        optional = tuple(name for name in columns_of(specification.responses[0]) if name not in covariates.columns)
        design = replace(self._design, specification=replace(specification, weights=None, optional=optional))
        with dask_runner(open_source(data, storage_options), design, "tracking") as runner:
            if out is None:
                return _joined(runner.map(tracking.track, **request, finish=table), names)
            system, path = file_system(os.fspath(out), storage_options)
            with draft(
                system, path.rstrip("/"), os.fspath(out), arguments.flag("overwrite", overwrite), True
            ) as folder:
                system.makedirs(folder, exist_ok=True)
                written = runner.map(tracking.track, **request, finish=functools.partial(_write, table, system, folder))
                for name in {name.rpartition("/")[2] for name in system.find(folder)} - set(written):
                    system.rm_file(f"{folder}/{name}")  # from a task that ran twice
        return None

    def _predictor(self, storage_options: Mapping[str, Any] | None) -> ProcessPredictor:
        return ProcessPredictor(self._design, self._estimate, storage_options, self._options["process"])


def _table(names: tuple[str, str], level: float, below: float | None, found: tracking.Track) -> pa.Table:
    means, errors = found.means, np.sqrt(found.variances)
    margin = special.ndtri((1 + level) / 2) * errors
    columns = [found.ids, found.times, means, errors, means - margin, means + margin]
    table = pa.table(columns, names=[*names, "estimate", "std_error", "conf_low", "conf_high"])
    if below is None:
        return table
    with np.errstate(all="ignore"):
        return table.append_column(
            "p_below", [np.where(errors > 0, special.ndtr((below - means) / errors), means < below)]
        )


def _write(table: Any, system: Any, folder: str, found: tracking.Track) -> str | None:
    if not len(found.times):
        return None
    with system.open(f"{folder}/{(name := f'part-{uuid.uuid4().hex}.parquet')}", "wb") as file:
        pq.write_table(table(found), file)
    return name


def _joined(tables: list[pa.Table], names: tuple[str, str]) -> pd.DataFrame:
    tables = [table for table in tables if len(table)] or tables[:1]
    ids = comparable([table.column(0) for table in tables])
    whole = pa.concat_tables(table.set_column(0, names[0], own) for table, own in zip(tables, ids, strict=True))
    return whole.to_pandas().sort_values(list(names), kind="stable", ignore_index=True)
