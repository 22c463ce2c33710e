"""QIF and SCM as they are defined, with dense matrices and the plain iteration: slow twins of both."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special


class Run(NamedTuple):
    """One subject's rows in one block, in time order."""

    y: np.ndarray
    X: np.ndarray
    offset: np.ndarray
    times: np.ndarray


def bases(times, correlation):
    """Under ties, the AR-1 basis is the mean over every order of the rows that keeps the times in order."""
    identity = np.eye(len(times))
    if correlation != "ar1":
        return [identity] if correlation == "independence" else [identity, 1 - identity]
    links = np.eye(len(times), k=1) + np.eye(len(times), k=-1)
    ties = [itertools.permutations(np.flatnonzero(times == time)) for time in np.unique(times)]
    orders = [np.array(sum(choice, ()), int) for choice in itertools.product(*ties)]
    return [identity, np.mean([links[np.ix_(order, order)] for order in orders], axis=0)]


def score_and_slope(run, theta, family, correlation):
    predictor = run.X @ theta + run.offset
    mean = {"gaussian": lambda eta: eta, "binomial": special.expit, "poisson": np.exp}[family](predictor)
    A = {"gaussian": 1 + 0 * mean, "binomial": mean * (1 - mean), "poisson": mean}[family]
    D, root = A[:, None] * run.X, np.diag(A**-0.5)
    left = np.vstack([D.T @ root @ M @ root for M in bases(run.times, correlation)])
    return left @ (run.y - mean), left @ D


def moments(runs, theta, family, correlation):
    """Each subject's g, and the mean S."""
    scores, slopes = zip(*(score_and_slope(run, theta, family, correlation) for run in runs), strict=True)
    return np.array(scores), np.mean(slopes, axis=0)


def weight(scores):
    """`C^+`, by scaling the moments to unit variance and dropping the null directions; and the rank."""
    scale = np.sqrt(np.mean(scores**2, axis=0))
    inverse, rank = linalg.pinvh((scores / scale).T @ (scores / scale) / len(scores), rtol=1e-11, return_rank=True)
    return inverse / scale / scale[:, None], rank


def qif(runs, family, correlation):
    theta = np.zeros(runs[0].X.shape[1])
    for basis in dict.fromkeys(["independence", correlation]):
        for _ in range(500):
            g, S = moments(runs, theta, family, basis)
            W = weight(g)[0]
            theta = theta + (step := np.linalg.solve(S.T @ W @ S, S.T @ W @ g.mean(axis=0)))
            if np.abs(step).max() < 1e-10:
                break
    return theta, g, S


def runs_of(table, matrix, inside=lambda times: times == times, offset=None):
    """`matrix` gives the design of a table. A subject with no row inside has an empty run."""
    table = table.sort_values(["id", "t"], kind="stable")
    X, y, times, ids = matrix(table), table["y"].to_numpy(float), table["t"].to_numpy(float), table["id"].to_numpy()
    offsets = table[offset].to_numpy() if offset else 0 * y
    chosen = [(ids == subject) & inside(times) for subject in np.unique(ids)]
    return [Run(y[rows], X[rows], offsets[rows], times[rows]) for rows in chosen]


def scm(table, varying, constant, edges, degree, smoothness, family, correlation, weighting, penalty):
    """In powers of local time, with the constraints as a null space. It returns the curves at any time, and eta."""
    J, q, order, N = len(edges) - 1, len(varying), degree + 1, table["id"].nunique()
    widths, m, powers = np.diff(edges), q * order + len(constant), np.arange(degree + 1)

    def block_of(times):
        return np.searchsorted(edges[1:-1], times, side="right")

    def row(j, u, time, derivative=0):
        """The derivative of curve u in block j, as a function of all blocks' coefficients."""
        out, factors = np.zeros(J * m), special.perm(powers, derivative) / widths[j] ** derivative
        local = (time - edges[j]) / widths[j]
        out[j * m + u * order + powers] = factors * local ** np.maximum(powers - derivative, 0)
        return out

    fits = []
    for j in range(J):

        def matrix(rows, j=j):
            local = ((rows["t"].to_numpy() - edges[j]) / widths[j])[:, None] ** powers
            return np.hstack([*(rows[[name]].to_numpy() * local for name in varying), rows[constant].to_numpy()])

        fits.append(qif(runs_of(table, matrix, lambda times, j=j: block_of(times) == j), family, correlation))

    identity, etas = np.eye(J * m), range(q * order, m)
    joins = itertools.product(range(1, J), range(q), range(smoothness + 1))
    constraints = [row(j - 1, u, edges[j], k) - row(j, u, edges[j], k) for j, u, k in joins]
    constraints += [identity[j * m + k] - identity[k] for j in range(1, J) for k in etas]
    R = linalg.null_space(np.array(constraints))

    # The mean square of x'beta'' over rows and over a time from 0 to 1, in the variances of a Gaussian outcome.
    x, span, P = table[varying].to_numpy(float), edges[-1] - edges[0], 0.0
    for j, (node, share) in itertools.product(range(J), zip(*np.polynomial.legendre.leggauss(order), strict=True)):
        bends = span**2 * np.array([row(j, u, edges[j] + widths[j] * (node + 1) / 2, 2) for u in range(q)]) @ R
        P = P + share / 2 * widths[j] / span * bends.T @ (x.T @ x / len(x)) @ bends
    P = P / (table["y"].var(ddof=0) if family == "gaussian" else 1)

    g, weights = np.hstack([g for _, g, _ in fits]), [weight(g) for _, g, _ in fits]
    W = weight(g)[0] if weighting == "full" else linalg.block_diag(*(W for W, _ in weights))
    T, b = linalg.block_diag(*(S for *_, S in fits)) @ R, np.concatenate([S @ theta for theta, _, S in fits])
    K = np.linalg.solve(T.T @ W @ T + penalty * P, T.T @ W)
    H = []
    for (_, own, S), (C, rank) in zip(fits, weights, strict=True):
        leverage = rank / own.any(axis=1).sum() if weighting == "block" else weight(g)[1] / N
        H.append(S @ np.linalg.solve(S.T @ C @ S, S.T @ C) / (1 - leverage))
    influence, shrinking = K @ linalg.block_diag(*H) @ g.T / N, np.linalg.inv(T.T @ W @ T + penalty * P)
    covariance = R @ (influence @ influence.T + shrinking @ (penalty * P) @ shrinking / N) @ R.T

    def curves(times):
        rows = [row(block_of(time), u, time) for u in range(q) for time in times] + [identity[k] for k in etas]
        return rows @ R @ K @ b, np.sqrt(np.diag(rows @ covariance @ np.transpose(rows)))

    return curves, np.trace(K @ T)


def terms(runs, theta, family, correlation):
    """Each subject's g and S."""
    return tuple(map(np.array, zip(*(score_and_slope(run, theta, family, correlation) for run in runs), strict=True)))


def normal_equations(g, S):
    """`S'C^+ S` and `S'C^+ g` of these subjects."""
    left = S.sum(axis=0).T @ weight(g)[0] / len(g)
    return left @ S.sum(axis=0), left @ g.sum(axis=0)


def deletions(runs, family, correlation):
    """The estimate, and without each subject in turn, where one step takes it and the information there."""
    theta = qif(runs, family, correlation)[0]
    g, S = terms(runs, theta, family, correlation)

    def equations(at):
        return normal_equations(*terms(runs, at, family, correlation))[1]

    jacobian = np.transpose([equations(theta - h) - equations(theta + h) for h in 1e-5 * np.eye(len(theta))]) / 2e-5
    feedback = np.linalg.solve(jacobian, normal_equations(g, S)[0])
    others = [normal_equations(np.delete(g, i, 0), np.delete(S, i, 0)) for i in range(len(runs))]
    return theta, np.array([theta + feedback @ np.linalg.solve(*own) for own in others]), [own[0] for own in others]


def jackknife(estimate, others):
    return (1 - 1 / len(others)) * (others - estimate).T @ (others - estimate)
