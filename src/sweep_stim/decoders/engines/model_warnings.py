"""What a user should know about a model before trusting a decoder's failure rate on it."""

from sweep_stim._base.limits import Refusal
from sweep_stim.decoders.table import RECOMMENDED
from sweep_stim.lift import Lift

_COUNTS = "For the counts, run sweep-stim explain or sweep_stim.explain."


def refuse_gates(lifted: Lift, decoder: str) -> None:
    """Refuses a model with logical gates, for a decoder that cannot follow them."""
    if any(sector.has_gates for sector in lifted.loop_sectors):
        raise Refusal(
            f"The model has logical gates between its blocks, which {decoder} cannot follow",
            "sweep, greedy-sweep and majority-sweep follow them.",
        )


def warnings_about(lifted: Lift) -> list[str]:
    """A message for each thing in the model that a decoder on the lattice alone cannot use."""
    warnings = about_missing_noise(lifted)
    if ignored := lifted.undetectable + sum(sector.kinds["unmodelled"] for sector in lifted.loop_sectors):
        warnings.append(
            f"{ignored:,} of the model's errors are undetectable, or are not errors of qubits or measurements, "
            f"so the decoder may not correct them. {_COUNTS}"
        )
    if heralds := lifted.num_heralds:
        warnings.append(
            f"{heralds:,} of the model's detectors are heralds or flags, which this decoder ignores at a cost in "
            f"accuracy. {RECOMMENDED} reads them."
        )
    if lifted.rounds_apart:
        warnings.append(
            "The model's rounds are decoded apart, since no measurement error or coordinate links them, so its "
            "failure rate is not that of one automaton running through them. Give each detector its check's label "
            "and then its round as coordinates."
        )
    return warnings


def about_missing_noise(lifted: Lift) -> list[str]:
    """Warns of a noiseless circuit's model, whose decoder looks perfect but is of no use on noisy shots."""
    if lifted.loop_sectors or not lifted.num_observables:
        return []
    return [
        "No error of the model flips an observable, so every prediction is zero and no detector is read. To decode "
        "noisy shots, build the decoder from the noisy circuit."
    ]


def about_undetectable_errors(count: int) -> list[str]:
    """The one warning for a decoder that reads everything in the model."""
    message = f"{count:,} of the model's errors flip an observable and no detector, so no decoder can correct them."
    return [f"{message} {_COUNTS}"] if count else []


def about_unmodelled_errors(count: int) -> list[str]:
    """The warning for a decoder that predicts from every error, but whose corrections are on the qubits."""
    message = (
        f"{count:,} of the model's errors are not errors of qubits or measurements. The predictions allow for them, "
        "but where no correction on the qubits has a shot's syndrome, return_converged is False."
    )
    return [f"{message} {_COUNTS}"] if count else []
