"""Decoder names. sinter identifies results by name alone, so a name always means the same settings."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from sweep_stim.automaton.options import RULES, Options

MATCHERS = ("mwpm", "mwpm-correlated")
NAMES = (*RULES, *MATCHERS)
FUSED = "-fused"
_OPTIONS = tuple(field.name for field in dataclasses.fields(Options) if field.name != "rule")


def parse_decoder(name: str, options: Mapping[str, Any]) -> tuple[str, Options | None]:
    """The decoder's name and its checked options, which are None for matching."""
    if name not in NAMES:
        raise ValueError(f"There is no decoder {name!r}. Choose from: {', '.join(NAMES)}.")
    if name in MATCHERS:
        if options:
            raise ValueError(f"{name} has no options; got {', '.join(options)}. They are for the automata.")
        return name, None
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise ValueError(f"There is no option {unknown[0]!r}. Choose from: {', '.join(_OPTIONS)}.")
    return name, Options(rule=name, **options)


def split_name(spelled: str) -> tuple[str, bool, dict[str, Any]]:
    """Reads a name such as "greedy-sweep-fused:t_max=20:direction=1,-1,1": the decoder, whether it is
    fused, and its options."""
    name, *settings = spelled.split(":")
    options: dict[str, Any] = {}
    for setting in settings:
        key, _, text = setting.partition("=")
        try:
            if key == "direction":
                options[key] = tuple(float(part) for part in text.split(","))
            else:
                options[key] = int(text) if text.lstrip("-").isdigit() else text
        except ValueError:
            raise ValueError(f"Write the direction as numbers, such as direction=1,-1,1; got {text!r}.") from None
    return name.removesuffix(FUSED), name.endswith(FUSED), options
