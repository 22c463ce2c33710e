"""Slow twins of the sampler: a subject's law given its mixing variables, from the processes' Green's functions."""

import numpy as np
import pandas as pd
from scipy import special, stats

from dlong.models.nglmm.mixtures import filter_kernels as layout


def green(process, lag, kappa):
    """What a unit of the driver adds to the process after this time."""
    if process == "matern":
        return np.exp(-kappa * np.abs(lag)) / (2 * kappa)
    shape = lag if process in ("irw", "matern-asymmetric") else 1.0
    return (lag > 0) * shape * np.exp(-kappa * np.abs(lag)) * (process != "none")


def cell_edges(process, times, lengths, rows):
    """Each site's start and end. An endless cell is long enough to hold all of its weight."""
    own = np.where(lengths < 0, -25 * lengths, lengths)
    ends = np.cumsum(own)
    ends += times[0] - ends[np.flatnonzero(rows >= 0)[0]]
    return ends - own, ends


def given_mixing(process, times, lengths, rows, Z, point, v, slope=False):
    """The mean and the covariance of the effects plus the process at the rows, and the noise's means and variances."""
    (driver, kappa, noise, *_, mu_driver, mu_noise), q = point[: layout.BETA], Z.shape[1]
    skew, L = point[-q * (q + 1) : -q * q], point[-q * q :].reshape(q, q)
    (starts, ends), (nodes, weights) = cell_edges(process, times, lengths, rows), special.roots_legendre(80)
    lags = times[:, None, None] - (starts[:, None] + np.outer(ends - starts, (nodes + 1) / 2))
    weights, kernel = np.outer(ends - starts, weights / 2), green(process, lags, kappa)
    if slope:  # the rows' slopes follow their levels
        slopes = (green(process, lags + 1e-9, kappa) - green(process, lags - 1e-9, kappa)) / 2e-9
        kernel, Z = np.concatenate([kernel, slopes]), np.vstack([Z, 0 * Z])
    mean = np.einsum("ikn,kn,k->i", kernel, weights, mu_driver * (v[:, 0] - 1)) + Z @ L @ skew * (v[0, 2] - 1)
    flat = (kernel * np.sqrt(weights * driver * v[:, :1])).reshape(len(kernel), -1)
    own = v[rows >= 0, 1]
    return mean, flat @ flat.T + v[0, 2] * Z @ L @ L.T @ Z.T, mu_noise * (own - 1), noise * own


def loglik_given(process, times, series, point, v):
    """Of one subject."""
    mean, V, shift, noise = given_mixing(process, times, series.lengths, series.rows, series.Z, point, v)
    residual = series.y - series.X @ point[layout.BETA :][: series.X.shape[1]] - mean - shift
    return stats.multivariate_normal.logpdf(residual, cov=V + np.diag(noise))


def mixing_law(law, shape):
    """That of a mixing variable over its mean, from scipy."""
    return {
        "nig": lambda: stats.invgauss(1 / shape, scale=shape),
        "gal": lambda: stats.gamma(shape, scale=1 / shape),
        "t": lambda: stats.invgamma(shape / 2, scale=shape / 2 - 1),
        "cauchy": lambda: stats.invgamma(0.5, scale=shape / 2),
    }[law]()


def mixture(rng, law, nu, mu, variance, size, h=1.0):
    """Draws of `mu (V - h) + sqrt(variance V) z`."""
    V = h * (
        1.0 if law == "normal" else mixing_law(law, h * (1 if law == "cauchy" else nu)).rvs(size, random_state=rng)
    )
    return (mu * (V - h) if law in ("nig", "gal") else 0.0) + np.sqrt(variance * V) * rng.normal(size=size)


def make_cohort(
    process, subjects, visits, truth, seed=0, effects="normal", driver="normal", noise="normal", mixing="observation"
):
    """Visits at random times up to five, and the driver on a fine grid of its own. It shares no code with dlong.

    `truth` has values by their terms in `tidy()`. The column `level` is the outcome without its noise.
    """
    rng, kappa, step = np.random.default_rng(seed), truth.get("kappa", 0.0), 0.02
    t, x = np.sort(rng.uniform(0, 5, (subjects, visits))), rng.normal(size=(subjects, visits))
    arm = rng.integers(2, size=(subjects, 1))

    def draw(part, law, name, size, h=1.0):
        return mixture(
            rng,
            law,
            truth.get(f"nu({part})"),
            truth.get(f"mu({name})", 0.0),
            truth[f"var({name.replace('noise', 'Residual')})"],
            size,
            h,
        )

    level = truth["Intercept"] + truth["t"] * t + truth["x"] * x + truth["arm"] * arm
    level += draw("effects", effects, "Intercept", (subjects, 1))
    if process != "none":
        margin = round(8 / kappa) if kappa else 0
        grid = np.arange(step / 2 - margin, 5 + margin * (process == "matern"), step)
        for i, increments in enumerate(draw("driver", driver, "driver", (subjects, len(grid)), step)):
            level[i] += green(process, t[i][:, None] - grid, kappa) @ increments
    if mixing == "subject":
        V = mixing_law(noise, truth["nu(noise)"]).rvs((subjects, 1), random_state=rng)
        errors = truth.get("mu(noise)", 0.0) * (V - 1) + np.sqrt(truth["var(Residual)"] * V) * rng.normal(size=t.shape)
    else:
        errors = draw("noise", noise, "noise", t.shape)
    columns = {"id": np.arange(subjects)[:, None], "t": t, "x": x, "arm": arm, "level": level, "y": level + errors}
    return pd.DataFrame({name: np.broadcast_to(values, t.shape).ravel() for name, values in columns.items()})
