"""What a user should know about a model before trusting a decoder's failure rate on it."""

from sweep_stim.lift import Lift


def cautions_about(lifted: Lift) -> list[str]:
    """A message for each thing in the model that a decoder on the lattice alone cannot use."""
    cautions = []
    if ignored := lifted.undetectable + sum(sector.kinds["unmodelled"] for sector in lifted.loop_sectors):
        cautions.append(
            f"{ignored:,} of the model's errors are undetectable, or are not errors of qubits or measurements, "
            "so the decoder may not correct them. For the counts, run sweep-stim explain or sweep_stim.explain."
        )
    return cautions
