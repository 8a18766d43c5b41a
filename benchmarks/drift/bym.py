"""The disease map of Besag, York and Mollié, by a dense Laplace approximation."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.sparse.csgraph import laplacian

import spfuse as sf

VAGUE = 100.0  # the prior variance of the intercept


def bym(cases: np.ndarray, expected: np.ndarray, graph: sf.Graph) -> np.ndarray:
    """The log risk's posterior mode, with both variances at the Laplace likelihood's maximum.

    The arrays follow the order of the graph's nodes.
    """
    intrinsic = np.linalg.pinv(laplacian(graph.to_sparse().toarray()), 1e-10, hermitian=True)
    islands = graph.ids.isin(graph.islands)
    intrinsic /= np.exp(np.log(intrinsic.diagonal()[~islands]).mean())
    intrinsic += np.diag(islands.astype(float))
    mode = np.log((cases + 0.5) / expected)

    def cost(log_variances: np.ndarray) -> float:
        nonlocal mode
        spatial, independent = np.exp(log_variances)
        prior = VAGUE + spatial * intrinsic + independent * np.eye(len(cases))
        for _ in range(50):
            mean = expected * np.exp(mode)
            factor = cho_factor(prior + np.diag(1 / mean))
            working = mode + cases / mean - 1
            alpha = cho_solve(factor, working)
            old, mode = mode, working - alpha / mean
            if np.abs(mode - old).max() < 1e-7:
                break
        else:
            raise RuntimeError("BYM's mode did not converge")
        loglik = cases @ mode - expected @ np.exp(mode)
        half_logdet = np.log(factor[0].diagonal()).sum() + np.log(mean).sum() / 2
        return half_logdet + alpha @ mode / 2 - loglik

    start = np.log([0.05, 0.01])
    simplex = start + np.array([[0, 0], [1, 0], [0, -1]])
    options = {"xatol": 0.05, "fatol": 0.002, "initial_simplex": simplex}
    cost(minimize(cost, start, method="Nelder-Mead", bounds=[(-12, 3)] * 2, options=options).x)
    return mode
