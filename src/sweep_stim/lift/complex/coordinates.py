"""Measures the edges from detector coordinates, in the columns that behave as positions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, ranks
from sweep_stim.lift.complex.skeleton import Skeleton, Walks

LENGTH_TOLERANCE = 1e-3  # Lengths agree within this share of an edge. Stim's circuit files keep six digits.
_SAME_POSITION = 1e-5  # Two centres coincide if they are closer than this share of the lattice's width.
_SAME_GAP = 0.01  # Two gaps between centres are equal if they differ by less than this share.
_MAX_FRAME_MISFIT = 0.5  # A column of coordinates is a position if a linear fit leaves less than this share of it.
_GAPS_TRIED = 3  # The torus is taken to be as long as the lattice's width plus one of its smallest gaps.
_ANGLE_DECIMALS = 7  # A mean position around the torus is rounded to this many decimals of a turn.


def measure_edges(skeleton: Skeleton, coordinates: Floats) -> Floats:
    """Each edge's vector, or NaN where no face reveals it. A column that is not a position is left at 0.

    The centres of an edge's two neighbours in a face differ by that edge in a parallelogram, and by half
    of it in a triangle.
    """
    vectors = np.zeros((len(skeleton.ends), coordinates.shape[1]))
    paths = _paths_of_three_edges(skeleton.walks)
    for axis, column in enumerate(coordinates.T):
        if np.isfinite(column).all() and np.ptp(column) and len(paths.middle):
            vectors[:, axis] = _measure_along_axis(skeleton.walks, paths, _edge_centres(skeleton, column))
    return vectors


class _Paths(NamedTuple):
    """Three consecutive edges of a face. The middle one's vector is `scale` times the step from before to after."""

    before: Indices
    middle: Indices
    after: Indices
    scale: Floats


def _paths_of_three_edges(walks: Walks) -> _Paths:
    edges, sign, sizes = walks.edges.items, 2.0 * walks.forward - 1, walks.edges.sizes
    before, after = walks.steps(2)
    following = np.full(len(edges), -1)
    here, there = walks.steps(1)
    following[here] = there
    middle = following[before]
    is_triangle = (sizes == 3) & (walks.closed | (sizes.max() == 3 and not walks.are_quadrilaterals))
    scale = np.where(is_triangle, 2.0, 1.0)[walks.edges.row_indices[middle]] * sign[middle]
    return _Paths(edges[before], edges[middle], edges[after], scale)


def _measure_along_axis(walks: Walks, paths: _Paths, centres: Floats) -> Floats:
    """One component of each edge's vector, from that component of each edge's centre. It is 0 if no period fits.

    A period fits if all the faces at an edge agree on its length, and the edges around each face sum to zero. Of
    those that fit, the one that gives the fewest distinct lengths wins.
    """
    edges, sign = walks.edges.items, 2.0 * walks.forward - 1
    steps = centres[paths.after] - centres[paths.before]
    fits = []
    for period in _periods(centres, paths.middle, steps * np.sign(paths.scale)):
        estimates = _wrap(steps, period) * paths.scale
        lengths = np.full(len(centres), np.nan)
        lengths[paths.middle] = estimates
        tolerance = LENGTH_TOLERANCE * np.abs(estimates).max()
        around = walks.edges.reduce(np.add, lengths[edges] * sign, 0)[walks.closed]
        if (
            np.abs(lengths[paths.middle] - estimates).max() <= tolerance
            and np.abs(around).max(initial=0) <= 2 * tolerance
        ):
            fits.append((ranks(np.abs(estimates), tolerance).max(), period, lengths))
    if not fits:
        return np.zeros(len(centres))
    _, period, lengths = min(fits, key=lambda fit: fit[0])
    if not walks.are_quadrilaterals:
        _measure_from_corners(lengths, walks, centres, period)
    return lengths


def _measure_from_corners(lengths: Floats, walks: Walks, centres: Floats, period: float) -> None:
    """Fills in the edges at a rough boundary, which are in the middle of no path.

    At a corner, the centres of the two edges differ by half their sum. So a known edge gives the other.
    """
    edges, sign = walks.edges.items, 2.0 * walks.forward - 1
    here, there = walks.steps(1)
    sum_of_both = 2 * _wrap(centres[edges[there]] - centres[edges[here]], period)
    for unknown, known in ((here, there), (there, here)) * 2:  # The second turn builds on the edges of the first.
        value = (sum_of_both - lengths[edges[known]] * sign[known]) * sign[unknown]
        is_new = np.isnan(lengths[edges[unknown]]) & np.isfinite(value)
        lengths[edges[unknown[is_new]]] = value[is_new]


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
        if np.linalg.norm(expected[usable] @ fit - seen[usable]) < _MAX_FRAME_MISFIT * np.linalg.norm(seen[usable]):
            frame[:, axis] = fit
    return frame if frame.any() and np.linalg.matrix_rank(frame, rtol=LENGTH_TOLERANCE) == dimension else None


def _wrap(differences: Floats, period: float) -> Floats:
    """The shortest differences that equal the given ones on a circle of this period. A period of 0 means a line."""
    return differences - period * np.round(differences / period) if period else differences


def _periods(centres: Floats, edges: Indices, estimates: Floats) -> list[float]:
    """The lengths that the torus could have along this axis, and 0 for no torus."""
    span = float(np.ptp(centres))
    gaps = np.diff(np.sort(centres))
    gaps = np.sort(gaps[gaps > _SAME_POSITION * span])
    gaps = gaps[np.r_[True, np.diff(gaps) > _SAME_GAP * gaps[1:]]] if len(gaps) else gaps
    # Two faces that measure the same edge disagree by the period, if one of them wraps.
    last = np.zeros(len(centres))
    last[edges] = estimates
    jumps = np.abs(last[edges] - estimates)
    return [0.0, *(span + gaps[:_GAPS_TRIED]).tolist(), *np.sort(jumps[jumps > span])[:1].tolist()]


def _edge_centres(skeleton: Skeleton, column: Floats) -> Floats:
    """One coordinate of each edge's centre, given that of each check's.

    For k > 2 it is the mean over the checks around the edge. That is a circular mean, since they may wrap around.
    """
    if skeleton.k == 2:
        return column
    around = skeleton.edges_of(1).transposed(len(skeleton.ends))
    gaps = np.diff(np.sort(column))
    period = np.ptp(column) + gaps[gaps > _SAME_POSITION * np.ptp(column)].min()
    turns = around.reduce(np.add, np.exp(2j * np.pi * column[around.items] / period), 0)
    out: Floats = np.round(np.angle(turns) / (2 * np.pi), _ANGLE_DECIMALS) % 1 * period
    return out
