"""The tables of codes and noise models. This module loads no kernel."""

# Each noise model's channel on data qubits, and the checks that detect it.
NOISE = {
    "phase-flip": ("Z_ERROR", "X"),
    "bit-flip": ("X_ERROR", "Z"),
    "depolarizing": ("DEPOLARIZE1", "XZ"),
    "circuit": ("DEPOLARIZE1", "XZ"),
}
NOISE_MODELS = tuple(NOISE)
CODES = ("toric", "colour")
BASES = ("x", "z", "both")
