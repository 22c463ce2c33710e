"""The models' equations with dense matrices, one subject at a time: slow twins of the kernels."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from dlong.numerics.covariance import Structure


class Subject(NamedTuple):
    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    W: np.ndarray
    weight: float


def subjects(table, mean, random, variance=(), outcome="y", subject="id", weight=None):
    """Each list of columns gets an intercept."""

    def matrix(rows, names):
        return np.column_stack([np.ones(len(rows)), rows[list(names)].to_numpy(float)])

    return [
        Subject(
            rows[outcome].to_numpy(float),
            *(matrix(rows, names) for names in (mean, random, variance)),
            rows[weight].iloc[0] if weight else 1.0,
        )
        for _, rows in table.groupby(subject)
    ]


def covariance(s, tau, Sigma):
    return s.Z @ Sigma @ s.Z.T + np.diag(np.exp(s.W @ tau))


def gls(data, tau, Sigma):
    """The generalised least squares estimate, and the sum of X' V^-1 X."""
    normal = sum(s.weight * s.X.T @ np.linalg.solve(covariance(s, tau, Sigma), np.c_[s.X, s.y]) for s in data)
    return np.linalg.solve(normal[:, :-1], normal[:, -1]), normal[:, :-1]


def minus_loglik(data, beta, tau, Sigma):
    total = 0.0
    for s in data:
        V, r = covariance(s, tau, Sigma), s.y - s.X @ beta
        total += s.weight * (np.linalg.slogdet(2 * np.pi * V)[1] + r @ np.linalg.solve(V, r)) / 2
    return total


def lmm_criterion(data, Sigma, variance, reml):
    """Minus the log-likelihood at the best beta, or minus the restricted log-likelihood."""
    beta, normal = gls(data, np.log([variance]), Sigma)
    return minus_loglik(data, beta, np.log([variance]), Sigma) + reml * np.linalg.slogdet(normal / (2 * np.pi))[1] / 2


def moment_loss(data, beta, tau, Sigma, working):
    """The second line of the WiSER paper's equation 4. `working` is (tau, Sigma)."""
    total = 0.0
    for s in data:
        r = s.y - s.X @ beta
        weighted = np.linalg.solve(covariance(s, *working), np.outer(r, r) - covariance(s, tau, Sigma))
        total += s.weight * np.trace(weighted @ weighted) / 2
    return total


def wiser_equations(data, beta, tau, Sigma, working, structure):
    """The sums of section 3.2: minus the gradient, its outer products, and the matrices A1 and A2."""
    score = products = information = 0.0
    for s in data:
        P, r = np.linalg.inv(covariance(s, *working)), s.y - s.X @ beta
        slopes = [np.diag(w * np.exp(s.W @ tau)) for w in s.W.T] + [s.Z @ E @ s.Z.T for E in structure.basis]
        weighted, excess = [P @ slope for slope in slopes], P @ (np.outer(r, r) - covariance(s, tau, Sigma))
        own = np.r_[s.X.T @ P @ r, [np.sum(a * excess.T) for a in weighted]]
        score, products = score + s.weight * own, products + s.weight * np.outer(own, own)
        information += s.weight * linalg.block_diag(
            s.X.T @ P @ s.X, [[np.sum(a * b.T) for a in weighted] for b in weighted]
        )
    return score, products, information


def sandwich(data, beta, tau, Sigma, working):
    _, products, information = wiser_equations(data, beta, tau, Sigma, working, Structure((len(Sigma),)))
    return np.linalg.solve(information, np.linalg.solve(information, products).T)


def minimise_moment_loss(data, beta, start, working):
    """(tau, Sigma) by a general optimiser, for an optimum inside the cone."""
    structure, count = Structure((len(start[1]),)), len(start[0])

    def equations(x):
        return wiser_equations(data, beta, x[:count], structure.matrix(x[count:]), working, structure)[0][len(beta) :]

    x = optimize.fsolve(equations, np.r_[start[0], structure.vector(start[1])], xtol=1e-12)
    return x[:count], structure.matrix(x[count:])


def least_squares_start(data):
    """The paper's section 4, and five Gauss-Newton steps for tau."""
    structure = Structure((data[0].Z.shape[1],))
    beta, _ = gls(data, np.zeros(data[0].W.shape[1]), 0 * structure.basis[0])
    off = [~np.eye(len(s.y), dtype=bool) for s in data]
    residuals = [s.y - s.X @ beta for s in data]
    design = np.vstack([(s.Z @ structure.basis @ s.Z.T)[:, mask].T for s, mask in zip(data, off, strict=True)])
    products = np.concatenate([np.outer(r, r)[mask] for r, mask in zip(residuals, off, strict=True)])
    Sigma = structure.matrix(np.linalg.lstsq(design, products)[0])
    r, W, Z = np.concatenate(residuals), np.vstack([s.W for s in data]), np.vstack([s.Z for s in data])
    tau, within = np.linalg.lstsq(W, np.log(r**2))[0], r**2 - np.sum(Z @ Sigma * Z, axis=1)
    for _ in range(5):
        step = np.linalg.lstsq(W * np.exp(W @ tau)[:, None], within - np.exp(W @ tau))[0]
        while np.sum((within - np.exp(W @ (tau + step))) ** 2) > np.sum((within - np.exp(W @ tau)) ** 2):
            step /= 2
        tau = tau + step
    return tau, Sigma


def gradient(function, x, h=1e-5):
    return np.array([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))])
