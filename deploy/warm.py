"""Fit each model once, so that its kernels are in this machine's cache."""

import tempfile
import warnings

import dlong

warnings.simplefilter("ignore", dlong.DlongWarning)
rows, formula = dlong.simulate.kidney_normal(subjects=60, visits=6).compute(), "y ~ t + (1 | id)"
with tempfile.TemporaryDirectory() as folder:
    rows.to_csv(path := f"{folder}/rows.txt", sep=" ", index=False, quoting=2)
    dlong.lmm(formula, path)
for model in ("lmm", "wiser", "mels"):
    dlong.bootstrap(formula, rows, model, replicates=5)
dlong.mels(formula, rows, method="fastregls")
dlong.scm("y ~ 0", rows, "~ 1", "id", "t", blocks=2, degree=1)
for noise in ("normal", "nig"):
    dlong.nglmm(formula, rows, "t", noise=noise, skew=False, tolerance=0.9).track(rows[:6], draws=20)
