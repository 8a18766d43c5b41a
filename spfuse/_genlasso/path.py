"""The generalized lasso at every lam."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spfuse._errors import ConvergenceWarning, InputError, warn
from spfuse._genlasso.inputs import read_data, read_lams, read_matrix, read_stop
from spfuse._genlasso.selection import PathSelection, assign_folds, candidates, choose
from spfuse._genlasso.tracing import Events, Tracer
from spfuse._methods.criteria import check_criterion
from spfuse._present.plots.paths import coefficient_paths
from spfuse._util.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PLOTTED = 400  # values of lam


def genlasso(
    y: ArrayLike,
    X: Any = None,
    D: Any = None,
    weights: ArrayLike | None = None,
    *,
    ridge: float | None = None,
    min_lam: float = 0.0,
    max_df: float | None = None,
    max_steps: int | None = None,
) -> GenlassoPath:
    """The exact solution path of ``½·Σ weight·(y - X b)² + lam·Σ|D b|``.

    Follows the dual path of Tibshirani and Taylor, "The solution path of the generalized lasso",
    from the largest knot down. Chains, graphs and banded matrices are recognised from ``D``.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response.
    X : array_like or sparse matrix of shape (n, p), optional
        The design, of any rank. The identity by default. No intercept is added.
    D : array_like or sparse matrix of shape (m, p)
        The penalty, of any rank. `spfuse.penalties` builds the common ones.
    weights : array_like of shape (n,), optional
        A row of weight zero has no data, and its ``y`` may be missing.
    ridge : float, optional
        Where ``X`` lacks full column rank, ``½·ridge·|P (b - c)|²`` is added to make the solution
        unique. ``P`` projects on the null space of ``X``, and ``c`` is the least-squares solution
        with the smallest ``|D c|₂``. By default 3e-9 of the median nonzero eigenvalue of ``X'WX``.
    min_lam : float, default 0
        Stop at the first knot at or below this.
    max_df : float, optional
        Stop at the first knot below which there are more degrees of freedom.
    max_steps : int, optional
        Stop after this many knots.

    Returns
    -------
    GenlassoPath
        The knots, from which the solution at any lam follows.

    Examples
    --------
    >>> import spfuse as sf
    >>> path = sf.genlasso([0, 4], D=[[-1, 1]], weights=[3, 1])
    >>> path.lambdas, path.coef(1.5)
    (array([3.]), array([0.5, 2.5]))
    """
    if D is None:
        raise InputError("genlasso needs a penalty matrix, D=. spfuse.penalties builds them.")
    stop = read_stop(min_lam, max_df, max_steps)
    tracer = Tracer(read_data(y, X, D, weights, ridge))
    names = [str(name) for name in X.columns] if hasattr(X, "columns") else None
    return GenlassoPath(tracer, tracer.trace(stop), names)


class GenlassoPath:
    """A piecewise linear path, as `genlasso` returns it. Solutions are rebuilt on demand.

    Attributes
    ----------
    lambdas : numpy.ndarray
        The knots of the dual path, largest first. Tied events repeat a knot.
    df : numpy.ndarray
        The nullity of the interior rows of ``D`` just above each knot, as in R's genlasso.
    complete : bool
        Whether the path reaches ``lam = 0``.
    reason : str or None
        Why it does not.
    ridge : float
        The ridge on the null space of ``X``; zero where ``X`` has full column rank.
    route : {"chain", "graph", "banded", "general"}
        The structure that was recognised.
    """

    def __init__(self, tracer: Tracer, events: Events, names: list[str] | None) -> None:
        self._tracer, self._events, self._names = tracer, events, names
        self.lambdas, self.df = events.lam.copy(), events.df.copy()
        self.complete, self.reason = events.reason is None, events.reason
        self.ridge, self.route = tracer.ridge, tracer.system.route
        if events.unsound:
            warn(f"The path is incomplete: {events.reason}.", ConvergenceWarning)

    def __repr__(self) -> str:
        parts = [f"{len(self.lambdas):,} knots", f"{self.route} route"]
        if len(self.lambdas):
            parts[0] += f" from lam = {self.lambdas[0]:.4g} to {self.lambdas[-1]:.4g}"
        if self.ridge:
            parts.append(f"ridge {self.ridge:.3g} on the null space of X")
        parts.append("complete" if self.complete else f"incomplete: {self.reason}")
        return f"<GenlassoPath: {', '.join(parts)}>"

    def coef(self, lam: ArrayLike | None = None) -> Floats:
        """Return the coefficients at one lam or at several.

        Parameters
        ----------
        lam : float or array_like, optional
            One value, or k of them. By default the knots.

        Returns
        -------
        numpy.ndarray
            Of shape (p,) for one value, and else (p, k).
        """
        lams = self._within(lam)
        out = self._tracer.coefs(self._events, lams.ravel())
        return out if lams.ndim else out[:, 0]

    def dual(self, lam: ArrayLike | None = None) -> Floats:
        """Return the duals ``u``, with ``X'W(y - X b) = D'u`` and ``|u| <= lam``.

        Parameters
        ----------
        lam : float or array_like, optional
            One value, or k of them. By default the knots.

        Returns
        -------
        numpy.ndarray
            Of shape (m,) for one value, and else (m, k).
        """
        lams, tracer = self._within(lam), self._tracer
        out = np.zeros((tracer.data.penalty.shape[0], lams.size))
        for k, signs in tracer.states(self._events, lams.ravel()):
            out[tracer.rows, k] = tracer.system.dual(signs, lams.flat[k])
        return out if lams.ndim else out[:, 0]

    def predict(self, lam: ArrayLike | None = None, X: Any = None) -> Floats:
        """Return ``X @ coef(lam)``.

        Parameters
        ----------
        lam : float or array_like, optional
            One value, or k of them. By default the knots.
        X : array_like or sparse matrix of shape (n, p), optional
            New rows. By default those of the fit, which gives the fitted values.

        Returns
        -------
        numpy.ndarray
            Of shape (n,) for one value, and else (n, k).
        """
        fitted = self._tracer.data.design
        design = fitted if X is None else read_matrix(X, "X")
        if design.shape[1] != fitted.shape[1]:
            raise InputError(
                f"X has {design.shape[1]:,} columns, but the path has {fitted.shape[1]:,}."
            )
        if (
            self._names
            and [str(name) for name in getattr(X, "columns", self._names)] != self._names
        ):
            raise InputError("X must have the columns that the path was fitted to, in their order.")
        return design @ self.coef(lam)

    def resume(
        self, *, min_lam: float = 0.0, max_df: float | None = None, max_steps: int | None = None
    ) -> GenlassoPath:
        """Go on from the end of an incomplete path.

        Parameters
        ----------
        min_lam : float, default 0
            Stop at the first knot at or below this.
        max_df : float, optional
            Stop at the first knot below which there are more degrees of freedom.
        max_steps : int, optional
            Stop after this many new knots.

        Returns
        -------
        GenlassoPath
            A longer path, or this one if it is complete. This one is left as it was.
        """
        stop = read_stop(min_lam, max_df, max_steps)
        if self.complete:
            return self
        return GenlassoPath(self._tracer, self._tracer.trace(stop, self._events), self._names)

    def select(
        self,
        criterion: str = "alocv",
        *,
        max_df: float | None = None,
        lams: ArrayLike | None = None,
        folds: int | ArrayLike | None = None,
        coords: ArrayLike | None = None,
        blocks: ArrayLike | None = None,
        seed: int = 0,
    ) -> PathSelection:
        """Pick the lam that minimises a criterion.

        Parameters
        ----------
        criterion : {"alocv", "gcv", "aic", "bic", "loo", "cv", "spatial"}, default "alocv"
            The first four need no refits. The others trace a path without each row, each random
            fold or each fold of spatial blocks. A point where the criterion is undefined, such as
            ALOCV at a leverage of one, is noted in ``tuning`` and never picked.
        max_df : float, optional
            The most degrees of freedom to pick. For AIC, BIC and GCV, half the rows by default.
        lams : array_like, optional
            The candidates. By default the knots; at most 200 of them where refits are needed.
        folds : int or array_like, optional
            The number of folds, 5 by default; for ``"cv"``, also a fold for each row.
        coords : array_like of shape (n,) or (n, d), optional
            For ``"spatial"``: where each row lies, from which blocks are made.
        blocks : array_like of shape (n,), optional
            For ``"spatial"``, in place of ``coords``: each label is left out in turn.
        seed : int, default 0
            Seeds the folds.

        Returns
        -------
        PathSelection
            With ``lam``, ``coef``, ``df``, ``tuning`` and ``plot()``.

        Examples
        --------
        >>> import spfuse as sf
        >>> y = [0.1, -0.1, 0.0, 0.1, 5.0, 5.1, 4.9, 5.0]
        >>> sf.genlasso(y, D=sf.penalties.chain(8)).select("bic", max_df=2).df
        2
        """
        check_criterion(criterion, max_df)
        tracer, events = self._tracer, self._events
        fold_of = assign_folds(tracer.data, criterion, folds, coords, blocks, seed)
        tried = self._within(candidates(tracer, events, criterion) if lams is None else lams)
        if not tried.size:
            raise InputError("lams is empty. Give at least one, or leave it unset.")
        chosen = choose(tracer, events, criterion, np.unique(tried)[::-1], max_df, fold_of)
        if lams is None and not self.complete and chosen.lam == events.end:
            warn("The best lam is the last of an incomplete path. Call resume() to look further.")
        return chosen

    def plot(self, ax: Axes | None = None, *, lam: float | None = None) -> Figure:
        """Draw each coefficient against lam.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        lam : float, optional
            A value to mark with a line.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn on.
        """
        knots = np.unique(self._events.lam)
        top, bottom = (knots[-1], knots[0]) if len(knots) else (1.0, 1.0)
        bottom = max(bottom / 2, 1e-6 * top, self._events.end)
        # Segments that are straight in lam curve on a logarithmic axis.
        grid = np.geomspace(bottom, 1.5 * top, _MOST_PLOTTED // 2)
        shown = knots[knots >= bottom]
        lams = np.union1d(grid, shown[:: 1 + 2 * len(shown) // _MOST_PLOTTED])
        mark = None if lam is None else float(self._within(lam))
        return coefficient_paths(lams, self.coef(lams), self._names, mark, ax)

    def _within(self, lam: ArrayLike | None) -> Floats:
        lams = self._events.lam if lam is None else read_lams(lam)
        if (lams < self._events.end).any():
            raise InputError(
                f"lam = {lams.min():g} is beyond the end of the path, which stops at "
                f"{self._events.end:g} because {self.reason}."
                + ("" if self._events.unsound else " Call resume() to go further.")
            )
        return lams
