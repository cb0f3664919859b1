"""The table of decoders. sinter identifies results by name alone, so a name always means the same settings.

The command line, `sinter_decoders()` and the messages all follow from `DECODERS`. This module loads no kernel.
"""

from __future__ import annotations

import math
import pkgutil
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sweep_stim._base.limits import PastLimit, Refusal
from sweep_stim.automaton.options import RULE_OPTIONS, RULES, Options
from sweep_stim.tiered.settings import USER_OPTIONS

if TYPE_CHECKING:
    import stim

    from sweep_stim.decoders.engines.engine import Engine
    from sweep_stim.dem.folded import FoldedModel

FUSED = "-fused"
RECOMMENDED = "tiered-sweep"


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One decoder.

    Attributes:
        engine: Its `Engine` class, as "module:class". It is imported when a model is compiled.
        rule: The rule of its automaton, from `automaton.options.RULES`. None if it has none, and so no fused form
            and no options.
        options: The fields of `Options` that users may set.
        reads_probabilities: Whether it runs belief propagation, which can take each shot's own error rates.
        has_confidence: Whether its engine has `decode_softly`, which gives each shot a weight and a confidence.
        revision: Raise it in any release that changes the decoder's predictions, which only tiered-sweep's may.
            `revisions.py` records it in the rows that we write.
    """

    engine: str
    rule: str | None = None
    options: tuple[str, ...] = ()
    reads_probabilities: bool = False
    has_confidence: bool = False
    revision: int = 1

    def __post_init__(self) -> None:
        assert self.rule or not self.options, "Options reach an engine only with a rule."


_AUTOMATA = {
    name: Entry(engine="sweep_stim.decoders.engines.sweeping:SweepEngine", rule=name, options=RULE_OPTIONS)
    for name in RULES
}
DECODERS = _AUTOMATA | {
    "belief-sweep": Entry(
        engine="sweep_stim.decoders.engines.sweeping:BeliefEngine",
        rule="majority-sweep",
        options=(*RULE_OPTIONS, "window", "iterations"),
        reads_probabilities=True,
    ),
    "mwpm": Entry(engine="sweep_stim.decoders.engines.baselines:MatchingEngine"),
    "mwpm-correlated": Entry(engine="sweep_stim.decoders.engines.baselines:CorrelatedMatchingEngine"),
    "tiered-sweep": Entry(
        engine="sweep_stim.decoders.engines.tiered:TieredEngine",
        rule="majority-sweep",
        options=(*USER_OPTIONS, "full_correction"),
        reads_probabilities=True,
        has_confidence=True,
        revision=3,
    ),
    "local-belief-sweep": Entry(
        engine="sweep_stim.decoders.engines.sweeping:LocalBeliefEngine",
        rule="majority-sweep",
        options=(*RULE_OPTIONS, "window", "iterations"),
        reads_probabilities=True,
    ),
}
NAMES = tuple(DECODERS)
FUSABLE = tuple(name for name, entry in DECODERS.items() if entry.rule is not None)
WITH_CONFIDENCE = tuple(name for name, entry in DECODERS.items() if entry.has_confidence)
DISCARDING_OPTIONS = ("discard_on_fail", "discard_below")
# Options that belong to another class or function, with the advice for a user who gives one to a decoder.
_NOT_DECODER_OPTIONS = {
    "discard_below": (
        "It is an argument of SinterDecoder and FusedSampler. Elsewhere, pass return_confidence=True when decoding."
    ),
    "confidence_histogram": f"It is an argument of FusedSampler: in sinter, use a name that ends in {FUSED}.",
    "discard_on_fail": "It is an argument of SinterDecoder. Elsewhere, pass return_converged=True when decoding.",
    "sampler": "It is an argument of FusedSampler and count_failures.",
    "memory_budget": "It is an argument of FusedSampler and count_failures.",
    "enable_correlations": "For correlated matching, use the decoder mwpm-correlated.",
}


@dataclass(frozen=True)
class Settings:
    """A decoder's name and its checked options, which are None if it has no automaton.

    Attributes:
        is_check_matrix: The model is one block of a check matrix, so every detector is a check of the same code,
            even if it looks like a herald or like a surface code's detector.
        has_logicals: The model's observables include the code's logical operators.
        has_equal_columns: Some columns of the check matrix differ only in their logicals. A lattice has one qubit for
            them all, so a correction's columns must be the model's errors.
        memory_budget: The bytes that the decoder may take.
    """

    name: str
    options: Options | None
    is_check_matrix: bool = False
    has_logicals: bool = True
    has_equal_columns: bool = False
    memory_budget: float = math.inf

    def compile(self, dem: stim.DetectorErrorModel | FoldedModel) -> Engine:
        from sweep_stim.dem.folded import FoldedModel

        try:
            engine: Engine = pkgutil.resolve_name(DECODERS[self.name].engine)(FoldedModel.of(dem), self)
        except Refusal as refusal:
            if (other := self.alternative_after(refusal)) is None:
                raise
            advice = f"{refusal.advice} {other} needs no lattice, and decodes this model."
            raise type(refusal)(refusal.cause, advice, refusal.detectors) from None
        return engine

    def alternative_after(self, refusal: Refusal) -> str | None:
        """The decoder to suggest for a model that `compile` refused. None if a limit or an option may be the cause."""
        has_direction = self.options is not None and self.options.direction is not None
        return None if isinstance(refusal, PastLimit) or has_direction or self.name == RECOMMENDED else RECOMMENDED


def parse_decoder(name: str, options: Mapping[str, Any]) -> Settings:
    """Checks a decoder's name, which may carry options, and says what is allowed if anything is wrong."""
    name, is_fused, options = with_options(name, options)
    if name not in NAMES:
        raise ValueError(f"There is no decoder {name!r}. Choose from: {', '.join(NAMES)}.")
    if is_fused:
        raise ValueError(
            f"{name}{FUSED} would sample its own shots, and only sinter and count_failures take such a name. "
            f"Here, use {name}."
        )
    entry = DECODERS[name]
    for option in options.keys() & _NOT_DECODER_OPTIONS.keys():
        raise ValueError(f"There is no option {option!r} here. {_NOT_DECODER_OPTIONS[option]}")
    if options and not entry.options:
        raise ValueError(f"{name} has no options; got {', '.join(options)}. Only the sweep decoders have any.")
    if entry.rule is None:
        return Settings(name, None)
    for option in sorted(set(options) - set(entry.options)):
        owners = [other for other in NAMES if option in DECODERS[other].options]
        if not owners:
            raise ValueError(f"There is no option {option!r}. Choose from: {', '.join(entry.options)}.")
        if options[option] is not None:
            *others, last = sorted(owners, key=lambda owner: owner != RECOMMENDED)
            listed = f"{', '.join(others)} and {last}" if others else last
            raise ValueError(f"{option} is an option of {listed}; leave it out for {name}.")
    return Settings(name, Options(rule=RULES[entry.rule], **options))


def require_confidence(decoder: str) -> None:
    """Refuses to give confidence or weights for a decoder that has none."""
    if decoder not in WITH_CONFIDENCE:
        raise ValueError(f"{decoder} weighs no corrections, so it has no confidence or weights. Use {RECOMMENDED}.")


def with_options(full_name: str, options: Mapping[str, Any]) -> tuple[str, bool, dict[str, Any]]:
    """As `split_name`, with the options that were given as arguments added to those in the name."""
    if not isinstance(full_name, str):
        raise ValueError(f'decoder must be a name, such as "greedy-sweep"; got {reprlib.repr(full_name)}.')
    name, is_fused, in_name = split_name(full_name)
    if twice := sorted(in_name.keys() & options.keys()):
        raise ValueError(f"{twice[0]} is set both in {full_name!r} and as an argument. Set it once.")
    return name, is_fused, {**in_name, **options}


def split_name(full_name: str) -> tuple[str, bool, dict[str, Any]]:
    """Reads a name such as "greedy-sweep-fused:t_max=20:direction=1,-1,1".

    Returns:
        The decoder, whether it is fused, and its options.
    """
    name, *settings = full_name.split(":")
    options: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not text:
            raise ValueError(f"Write each option as name=value, as in {name}:t_max=20; got {setting!r}.")
        if key in options:
            raise ValueError(f"{full_name} sets {key} twice. Set it once.")
        options[key] = _READERS.get(key, _number_or_text)(text)
    return name.removesuffix(FUSED), name.endswith(FUSED), options


def _direction(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.strip("()[]").split(","))
    except ValueError:
        raise ValueError(f"Write the direction as numbers, such as direction=1,-1,1; got {text!r}.") from None


def _boolean(text: str) -> Any:
    return {"true": True, "false": False}.get(text.lower(), _number_or_text(text))


def _number_or_text(text: str) -> Any:
    """A number such as 20 or 1e9, or else the text itself."""
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


_READERS = {
    "direction": _direction,
    "discard_on_fail": _boolean,
    "confidence_histogram": _boolean,
    "full_correction": _boolean,
}
