"""Problems for the path tests, and a certificate of optimality that shares no code with spfuse."""

import numpy as np
from scipy import sparse


def differences(n, order=0):
    return np.diff(np.eye(n), order + 1, axis=0)


def grid(rows, cols):
    return np.vstack(
        [np.kron(np.eye(rows), differences(cols)), np.kron(differences(rows), np.eye(cols))]
    )


def random_penalty(kind, rng, p):
    if kind == "chain":
        return 2.5 * rng.permutation(differences(p)) * rng.choice([-1, 1], (p - 1, 1))
    if kind == "grid":
        return grid(2 + p // 6, 2 + p % 5)
    if kind == "graph":  # with islands, repeated edges, rows of zeros and single entries
        m = rng.integers(1, 3 * p)
        edges = np.eye(p + 1)[rng.integers(0, p + 1, (2, m))]
        return (edges[0] - edges[1])[:, :p] * rng.choice([1, 1, 2, 0.3], (m, 1))
    if kind == "trend":
        return differences(p + 3, rng.integers(1, 4))
    if kind == "low rank":
        rank = rng.integers(1, p + 1)
        return rng.integers(-2, 3, (rng.integers(1, 2 * p), rank)) @ rng.integers(-2, 3, (rank, p))
    return rng.normal(size=(rng.integers(1, 2 * p), p))


PENALTIES = ["chain", "grid", "graph", "trend", "low rank", "dense"]
DESIGNS = ["identity", "gaps", "cells", "tall", "wide", "collinear"]


def random_problem(penalty, design, tied, seed):
    """``y, X, D, weights``."""
    rng = np.random.default_rng(seed)
    D = random_penalty(penalty, rng, rng.integers(2, 20)).astype(float)
    p = D.shape[1]

    def draw(*shape):
        return rng.integers(-1, 3, shape).astype(float) if tied else rng.normal(size=shape)

    X = {
        "cells": np.eye(p)[rng.integers(0, p, 3 * p)],
        "tall": draw(2 * p + 3, p),
        "wide": draw(1 + p // 2, p),
        "collinear": draw(2 * p, 1 + p // 2) @ draw(1 + p // 2, p),
    }.get(design)
    n = p if X is None else len(X)
    weights = rng.choice([0.5, 1, 3], n) if rng.random() < 0.5 else np.ones(n)
    if design == "gaps":
        weights[1:][rng.random(n - 1) < 0.3] = 0
    return draw(n), X, D, weights


def worst_violation(path, y, X, D, weights=None, most=None):
    """The largest relative breach of the unridged optimality conditions, at and between knots."""
    X = sparse.identity(len(y), format="csr") if X is None else X
    weights = np.ones(len(y)) if weights is None else weights
    ends = np.r_[2 * path.lambdas.max(initial=1), path.lambdas, [0] * path.complete]
    lams = np.unique(np.r_[ends, (ends[1:] + ends[:-1]) / 2])
    lams = lams if most is None else lams[:: 1 + len(lams) // most]
    coef, dual = path.coef(lams), path.dual(lams)
    residual, difference = y[:, None] - X @ coef, D @ coef
    size = abs(D).T @ np.abs(dual) + (abs(X).T @ (weights * np.abs(y)))[:, None]
    balance = np.abs(X.T @ (weights[:, None] * residual) - D.T @ dual).max(0)
    box = (np.abs(dual).max(0) - lams) / (lams + 1e-5 * lams[-1])
    # Complementary slackness: a difference is zero unless its dual is on the matching side.
    slack = np.abs(difference) * (lams - np.sign(difference) * dual) / (lams + 1e-5 * lams[-1])
    reach = abs(D).sum(axis=1).max() * np.abs(coef).max()
    tiny = np.finfo(float).tiny
    return max((balance / (size.max(0) + tiny)).max(), box.max(), slack.max() / (reach + tiny))
