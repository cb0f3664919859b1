"""Stages 7 to 9 of the lift: the cell complex beneath the qubits and checks, its defects and its geometry."""
