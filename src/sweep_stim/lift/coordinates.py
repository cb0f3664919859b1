"""Measures the edges from detector coordinates, in the columns that behave as positions."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, ranks
from sweep_stim.lift.skeleton import Skeleton

TOLERANCE = 1e-3  # Of an edge's length. Stim's circuit files keep six digits.


def measure_edges(skeleton: Skeleton, coordinates: Floats) -> Floats:
    """Each edge's vector, or NaN where no face reveals it. A column that is not a position is left at 0.

    The centres of an edge's two neighbours in a face differ by that edge in a parallelogram, and by half
    of it in a triangle.
    """
    walks = skeleton.walks
    edges, sign = walks.edges.items, 2.0 * walks.forward - 1
    before, after = walks.steps(2)
    following = np.full(len(edges), -1)
    here, there = walks.steps(1)
    following[here] = there
    middle = following[before]
    sizes = walks.edges.sizes
    is_triangle = (sizes == 3) & (walks.closed | (sizes.max() == 3 and not walks.are_quadrilaterals))
    scale = np.where(is_triangle, 2.0, 1.0)[walks.edges.owners[middle]] * sign[middle]
    out = np.zeros((len(skeleton.ends), coordinates.shape[1]))
    for axis, column in enumerate(coordinates.T):
        if not np.isfinite(column).all() or not np.ptp(column) or not len(middle):
            continue
        centres = _edge_centres(skeleton, column)
        raw = centres[edges[after]] - centres[edges[before]]
        options = []
        for period in _periods(centres, edges[middle], raw * np.sign(scale)):
            estimates = _wrap(raw, period) * scale
            vector = np.full(len(out), np.nan)
            vector[edges[middle]] = estimates
            slack = TOLERANCE * np.abs(estimates).max()
            around = walks.edges.reduce(np.add, vector[edges] * sign, 0)[walks.closed]
            if np.abs(vector[edges[middle]] - estimates).max() <= slack and np.abs(around).max(initial=0) <= 2 * slack:
                options.append((ranks(np.abs(estimates), slack).max(), period, vector))
        if options:
            _, period, vector = min(options, key=lambda option: option[0])
            if not walks.are_quadrilaterals:  # An edge that leaves a rough boundary is measured from a corner.
                span = 2 * _wrap(centres[edges[there]] - centres[edges[here]], period)
                for unknown, known in ((here, there), (there, here)) * 2:
                    value = (span - vector[edges[known]] * sign[known]) * sign[unknown]
                    fill = np.isnan(vector[edges[unknown]]) & np.isfinite(value)
                    vector[edges[unknown[fill]]] = value[fill]
            out[:, axis] = vector
    return out


def fit_frame(skeleton: Skeleton, vectors: Floats, coordinates: Floats, dimension: int) -> Floats | None:
    """The linear map, of shape (d, columns), that best takes the edges' vectors to detector coordinates.

    At a corner of any face, the centres of the two edges differ by half their sum. Returns None unless that holds,
    for the most part, in columns that span `dimension` directions. The other columns are left at 0.
    """
    if skeleton.k != 2:
        return None
    walks = skeleton.walks
    here, there = walks.steps(1)
    edges, along = walks.edges.items, vectors[walks.edges.items] * (2 * walks.forward - 1)[:, None]
    expected = (along[here] + along[there]) / 2
    frame = np.zeros((vectors.shape[1], coordinates.shape[1]))
    for axis, column in enumerate(coordinates.T):
        if not np.isfinite(column).any():
            continue
        seen = column[edges[there]] - column[edges[here]]
        usable = np.abs(seen) < (np.nanmax(column) - np.nanmin(column)) / 2  # The others wrap around the torus.
        fit = np.linalg.lstsq(expected[usable], seen[usable])[0]
        if 2 * np.linalg.norm(expected[usable] @ fit - seen[usable]) < np.linalg.norm(seen[usable]):
            frame[:, axis] = fit
    return frame if frame.any() and np.linalg.matrix_rank(frame, rtol=TOLERANCE) == dimension else None


def _wrap(differences: Floats, period: float) -> Floats:
    return differences - period * np.round(differences / period) if period else differences


def _periods(centres: Floats, edges: Indices, estimates: Floats) -> list[float]:
    """The lengths that the torus could have along this axis, and 0 for no torus."""
    span = float(np.ptp(centres))
    gaps = np.diff(np.sort(centres))
    gaps = np.sort(gaps[gaps > 1e-5 * span])
    gaps = gaps[np.r_[True, np.diff(gaps) > 0.01 * gaps[1:]]] if len(gaps) else gaps
    # Two faces that measure the same edge disagree by the period, if one of them wraps.
    last = np.zeros(len(centres))
    last[edges] = estimates
    jumps = np.abs(last[edges] - estimates)
    return [0.0, *(span + gaps[:3]).tolist(), *np.sort(jumps[jumps > span])[:1].tolist()]


def _edge_centres(skeleton: Skeleton, column: Floats) -> Floats:
    """On a regular lattice an edge's centre is the mean of the checks around it."""
    if skeleton.k == 2:
        return column
    around = skeleton.edges_of(1).transposed(len(skeleton.ends))
    gaps = np.diff(np.sort(column))
    period = np.ptp(column) + gaps[gaps > 1e-5 * np.ptp(column)].min()
    turns = around.reduce(np.add, np.exp(2j * np.pi * column[around.items] / period), 0)
    out: Floats = np.round(np.angle(turns) / (2 * np.pi), 7) % 1 * period
    return out
