"""Logical operators of a CSS code."""

import numpy as np

from sweep_stim._base.gf2 import Echelon
from sweep_stim._base.ragged import Ragged


def without_redundant(checks: Ragged, relations: Ragged) -> Ragged:
    """Drops a check for each independent relation, which is a set of checks that sum to nothing.

    The rest have the same span. This is far quicker than leaving Gaussian elimination to find the redundant checks.
    """
    return checks.take(~Echelon(relations, checks.num_rows).is_pivot)


def logical_operators(x_checks: Ragged, z_checks: Ragged, num_qubits: int) -> tuple[Ragged, Ragged]:
    """The supports of the logical X and Z operators. X_i anticommutes with Z_j only for i = j.

    Reducing the X checks first makes the logical X operators thin, so that a leftover syndrome seldom
    touches them.
    """
    x_rows = Echelon(x_checks, num_qubits)
    rest = z_checks.keep(~x_rows.is_pivot[z_checks.items])
    latest_first = np.argsort(-rest.reduce(np.minimum, rest.items, 0), kind="stable")
    z_rows = Echelon(rest.take(latest_first), num_qubits)
    # Each qubit that is a pivot of neither kind is where one logical X meets its logical Z.
    crossings = np.flatnonzero(~x_rows.is_pivot & ~z_rows.is_pivot).tolist()
    xs = Ragged.from_lists(z_rows.null_vector(qubit).tolist() for qubit in crossings)
    zs = Ragged.from_lists(x_rows.null_vector(qubit).tolist() for qubit in crossings)
    return xs, zs
