"""The location-scale model as its definition has it, with dense matrices and fine grids."""

import itertools

import numpy as np
import pandas as pd
from dense import Subject
from scipy import optimize, special


def make_moods(subjects=120, visits=8, seed=0, slopes=0, scale=0.7, association=0.3, even=False):
    """Rows in the order of their ids. Unless they are `even`, subjects have from one row to twice the visits."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(subjects), visits if even else rng.integers(1, 2 * visits, subjects))
    t, x, arm = rng.uniform(-1, 2, len(ids)), rng.normal(size=len(ids)), (ids % 2).astype(float)
    effects = (
        rng.normal(size=(subjects, 4)) @ [[1.2, 0.2, 0.1, 0], [0, 0.6, 0.1, 0], [0, 0, 0.5, 0], [0, 0, 0, scale]]
    )[ids]
    location = effects[:, 0] + (slopes > 0) * effects[:, 1] * t + (slopes > 1) * effects[:, 2] * x
    deviations = np.exp((0.3 * t - 0.4 * arm + association * effects[:, 0] + effects[:, 3]) / 2)
    y = 5 + t - 0.5 * arm + location + deviations * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "t": t, "x": x, "arm": arm, "y": y, "weight": 1 + ids % 3, "one": 1.0})


def subjects_of(table, mean, random, variance, weights="one"):
    return [
        Subject(
            rows["y"].to_numpy(), *(rows[names].to_numpy() for names in (mean, random, variance)), rows[weights].iloc[0]
        )
        for _, rows in table.groupby("id")
    ]


def given_scale(subject, beta, tau, k, c, sigma, t):
    """At each t: the logarithm of the joint density with y, and the effects' conditional mean and covariance."""
    y, X, Z, W, _ = subject
    root = np.exp(-W @ tau / 2)
    between, vectors = np.linalg.eigh((Z * root[:, None]) @ sigma @ (Z * root[:, None]).T)
    variances = np.exp(k * t)[:, None] + np.where(between > 1e-13 * between.max(), between, 0.0)
    residuals, turned = (
        ((y - X @ beta - t[:, None] * (Z @ c)) * root) @ vectors,
        sigma @ (Z * root[:, None]).T @ vectors,
    )
    log_density = -np.sum(np.log(2 * np.pi * variances) + residuals**2 / variances, axis=1) / 2 + np.log(root).sum()
    means = t[:, None] * c + (residuals / variances) @ turned.T
    return log_density - (t**2 + np.log(2 * np.pi)) / 2, means, sigma - (turned / variances[:, None]) @ turned.T


def log_likelihoods(subjects, *point, t=np.linspace(-9, 9, 901)):  # noqa: B008
    return np.array([special.logsumexp(given_scale(s, *point, t)[0]) + np.log(t[1] - t[0]) for s in subjects])


def conditioned(sigma, association, scale_variance):
    """k, c and the effects' covariance given the scale."""
    k = np.sqrt(association @ sigma @ association + scale_variance)
    c = sigma @ association / (k or 1)
    return k, c, sigma - np.outer(c, c)


def posterior(subject, beta, tau, sigma, association, scale_variance):
    """The mean and the covariance of the effects and the scale effect, and the mean of the variance's factor."""
    t, (k, c, left) = np.linspace(-9, 9, 901), conditioned(sigma, association, scale_variance)
    log_density, means, covariances = given_scale(subject, beta, tau, k, c, left, t)
    p, values = special.softmax(log_density), np.column_stack([means, k * t - means @ association])
    spread = np.vstack([np.eye(len(c)), -association])
    covariance = np.cov(values.T, aweights=p, ddof=0) + spread @ np.tensordot(p, covariances, 1) @ spread.T
    return p @ values, covariance, p @ np.exp(k * t)


def brute_force(subject, beta, tau, sigma, association, scale_variance, points):
    """The logarithm of the integral over all effects, by a product rule around the posterior's mean."""
    (y, X, Z, W, _), (mean, covariance, _) = subject, posterior(subject, beta, tau, sigma, association, scale_variance)
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    grid, factor = np.array(list(itertools.product(range(points), repeat=len(mean)))), np.linalg.cholesky(covariance)
    effects = mean + nodes[grid] @ factor.T
    gamma, omega = effects[:, :-1], effects[:, -1]
    log_variances = W @ tau + (gamma @ association + omega)[:, None]
    deviance = np.sum(
        np.log(2 * np.pi) + log_variances + (y - X @ beta - gamma @ Z.T) ** 2 / np.exp(log_variances), axis=1
    )
    deviance += np.sum(gamma @ np.linalg.inv(sigma) * gamma, axis=1) + np.linalg.slogdet(2 * np.pi * sigma)[1]
    deviance += omega**2 / scale_variance + np.log(2 * np.pi * scale_variance)
    log_weights = np.sum(np.log(weights[grid]) + nodes[grid] ** 2 / 2, axis=1) + np.log(np.diag(factor)).sum()
    return special.logsumexp(log_weights - deviance / 2)


def differences(function, point, step=1e-4):
    """The derivative along the last axis, by five points."""
    moves = step * np.eye(len(point))
    return np.stack(
        [
            (8 * (function(point + d) - function(point - d)) - function(point + 2 * d) + function(point - 2 * d))
            / (12 * step)
            for d in moves
        ],
        axis=-1,
    )


def random_intercept(X, y, ids, variances):
    """By maximum likelihood, with `Var y = s (theta 11' + diag(variances))`: beta, its covariance, theta s, and s."""
    same = ids[:, None] == ids

    def at(theta):
        P = np.linalg.inv(theta * same + np.diag(variances))
        covariance = np.linalg.inv(X.T @ P @ X)
        beta = covariance @ X.T @ P @ y
        u = P @ (y - X @ beta)
        s = u @ (y - X @ beta) / len(y)
        return np.sum(P * same) - u @ same @ u / s, beta, s * covariance, theta * s, s

    return at(optimize.brentq(lambda theta: at(theta)[0], 0, 50, xtol=1e-13) if at(0)[0] < 0 else 0.0)[1:]


def fastregls(X, W, y, ids, iterations, association=True):
    """Algorithm 1. It returns beta, the intercept's variance, tau, the association and the scale's variance."""

    def predicted(residuals, variances, variance):
        return (variance * np.bincount(ids, residuals / variances) / (1 + variance * np.bincount(ids, 1 / variances)))[
            ids
        ]

    ones = np.ones(len(y))
    beta, _, location_variance, s = random_intercept(X, y, ids, ones)
    variances = s * ones
    for iteration in range(iterations + 1):
        v = predicted(y - X @ beta, variances, location_variance)
        if iteration:
            beta = np.linalg.solve((X.T / variances) @ X, (X.T / variances) @ (y - v))
            location_variance = np.mean((np.bincount(ids, v) / np.bincount(ids)) ** 2)
        delta, D = np.log((y - X @ beta - v) ** 2), np.column_stack([W, *[v] * association])
        t, t_covariance, scale_variance, kappa = random_intercept(D, delta, ids, ones)
        omega = predicted(delta - D @ t, kappa * ones, scale_variance)
        t[0] -= special.digamma(0.5) + np.log(2)
        variances = np.exp(D @ t + omega)
    beta, covariance, location_variance, _ = random_intercept(X, y, ids, variances)
    errors = [*np.sqrt(np.diag(covariance)), np.nan, *np.sqrt(np.diag(t_covariance)), np.nan]
    return np.array([*beta, location_variance, *t, scale_variance]), np.array(errors)
