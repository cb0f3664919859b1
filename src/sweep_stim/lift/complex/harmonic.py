"""Harmonic forms and functions on a complex. They count the ways around a torus, and they lay a lattice out.

In a harmonic layout, each vertex lies at the mean of its neighbours.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg

from sweep_stim._base.arrays import Floats, Indices
from sweep_stim.lift.complex.skeleton import Skeleton

# The limits of conjugate gradients, which need a few steps for each edge along the lattice's width.
_PRECISION, _MAX_STEPS = 1e-11, 5000
_VANISHED = 1e-5  # A random form has a part of about 1 along each harmonic one, and rounding leaves far less.


def harmonic_forms(skeleton: Skeleton, max_forms: int) -> Floats:
    """Orthonormal values for the edges, of shape (edges, forms), that sum to zero around faces and at vertices.

    There is one for each way around a torus, and they are its coordinates. At most `max_forms` are found.
    """
    walks, num_edges = skeleton.walks, len(skeleton.ends)
    curl = scipy.sparse.csr_array(
        (2.0 * walks.forward - 1, walks.edges.items, walks.edges.starts), (walks.edges.num_rows, num_edges)
    )
    gradient = _gradient(skeleton.ends)
    laplacian = curl.T @ curl + gradient @ gradient.T
    forms: Floats = np.zeros((num_edges, 0))
    random = np.random.default_rng(0)
    while forms.shape[1] < max_forms:
        # What is left of a random form, without its part in the Laplacian's image and the forms so far, is a new one.
        form = random.standard_normal(num_edges)
        step, unfinished = cg(laplacian, laplacian @ form, rtol=_PRECISION, maxiter=_MAX_STEPS)
        form -= step
        form -= forms @ (forms.T @ form)
        if unfinished or np.linalg.norm(form) < _VANISHED:
            break
        forms = np.column_stack([forms, form / np.linalg.norm(form)])
    return forms


def pinned_positions(ends: Indices, pinned: Indices, places: Floats) -> Floats:
    """Each vertex's position, when the `pinned` ones are held at `places`, of shape (len(pinned), d)."""
    gradient = _gradient(ends)
    laplacian = (gradient.T @ gradient).tocsr()
    positions = np.zeros((laplacian.shape[0], places.shape[1]))
    positions[pinned] = places
    free = np.setdiff1d(np.arange(len(positions)), pinned)
    right_sides = -(laplacian @ positions)[free]
    for axis, right_side in enumerate(right_sides.T):
        positions[free, axis] = cg(laplacian[free][:, free], right_side, rtol=_PRECISION, maxiter=_MAX_STEPS)[0]
    return positions


def _gradient(ends: Indices) -> scipy.sparse.csr_array:
    """Shape (edges, vertices): each edge's second end less its first."""
    starts = np.r_[0, np.cumsum((ends >= 0).sum(axis=1))]
    signs = np.broadcast_to([-1.0, 1.0], ends.shape)
    return scipy.sparse.csr_array((signs[ends >= 0], ends[ends >= 0], starts))
