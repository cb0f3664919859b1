"""A collection's tasks: one for each circuit and decoder, checked before workers start, and named in messages.

One check keeps sinter's matching decoders from reporting a meaningless rate.
They drop every error that flips over two detectors and that Stim has not decomposed. In a model with a loop-like sector
Stim decomposes none. What remains can still be matched, but only if no observable depends on that sector.
"""

from __future__ import annotations

import pickle
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import sinter
import stim

from sweep_stim._base.limits import PastLimit, PlainMatching, Refusal
from sweep_stim.decoders.for_sinter import entry_for
from sweep_stim.decoders.table import FUSED, NAMES, RECOMMENDED, split_name
from sweep_stim.dem.sources import check_derivable, read_circuit

# sinter's matching decoders, each with the decoder of ours that does the same matching on a loop-like code.
MATCHERS = {"pymatching": "mwpm", "pymatching-correlated": "mwpm-correlated", "fusion_blossom": "mwpm"}
_HYPEREDGE = re.compile(r"^ *error.* D\d+ D\d+ D\d+", re.MULTILINE)
_MAX_HYPEREDGE_SHARE = 0.1  # In a loop-like code's model, a third or more of the errors are hyperedges.


def distinct_names(decoders: Iterable[str] | None) -> list[str]:
    """Each of the decoders' names once. A lone name need not be in a list."""
    return [decoders] if isinstance(decoders, str) else list(dict.fromkeys(decoders or ()))


def with_decoders(tasks: Iterable[sinter.Task], decoders: Iterable[str] | None) -> list[sinter.Task]:
    """Each task that names a decoder, and each other one with each of the decoders."""
    names, expanded = distinct_names(decoders), []
    for task in tasks:
        if task.decoder is None and not names:
            raise ValueError('No decoder was named. Pass decoders=["tiered-sweep"], or give each task one.')
        expanded += [edited(task, decoder=name) for name in (names if task.decoder is None else [task.decoder])]
    return expanded


def with_limits(tasks: Iterable[sinter.Task], limits: sinter.CollectionOptions) -> list[sinter.Task]:
    """Each task with the stricter of its own limits and those of the whole collection."""
    limited = [edited(task, collection_options=task.collection_options.combine(limits)) for task in tasks]
    if any(task.collection_options.max_shots is None for task in limited):
        raise ValueError("sinter needs a limit on the shots. Give max_shots (--max_shots).")
    return limited


def edited(task: sinter.Task, **changes: Any) -> sinter.Task:
    """A copy of the task, with some of its constructor's arguments changed."""
    fields = (
        "circuit",
        "circuit_path",
        "decoder",
        "detector_error_model",
        "postselection_mask",
        "postselected_observables_mask",
        "json_metadata",
        "collection_options",
    )
    return sinter.Task(**{name: getattr(task, name) for name in fields} | changes)


def entries_for(tasks: Iterable[sinter.Task], custom_decoders: Mapping[str, Any]) -> dict[str, Any]:
    """The sinter decoder or sampler for each name in the tasks: the user's, or else sinter's, or else ours."""
    known = {**sinter.BUILT_IN_SAMPLERS, **custom_decoders}
    entries = {}
    for name in dict.fromkeys(task.decoder for task in tasks):
        if name not in known and split_name(name)[0] not in NAMES:
            others = [other for other in known if other not in NAMES and not other.endswith(FUSED)]
            ours = f"{', '.join(NAMES)}, of which all but the mwpm ones may end in {FUSED}"
            raise ValueError(f"There is no decoder {name!r}. Choose from: {ours}; or {', '.join(others)}.")
        entries[name] = known[name] if name in known else entry_for(name)
    return entries


def circuit_of(task: sinter.Task) -> stim.Circuit:
    return read_circuit(task.circuit_path) if task.circuit is None else task.circuit


def check_circuits(tasks: Iterable[sinter.Task]) -> None:
    """Refuses a circuit whose model a worker could never finish deriving."""
    # Tasks that differ only in their decoder share their circuit.
    unmodelled = {(task.circuit_path, id(task.circuit)): task for task in tasks if task.detector_error_model is None}
    for task in unmodelled.values():
        circuit = circuit_of(task)
        with naming(task):
            check_derivable(circuit)


def with_model(task: sinter.Task) -> sinter.Task:
    """The task with the model that sinter derives for it, and so with sinter's `strong_id`. Check its circuit first."""
    circuit = stim.Circuit.from_file(task.circuit_path) if task.circuit is None else task.circuit
    model = _model_as_in_sinter(circuit) if task.detector_error_model is None else task.detector_error_model
    return edited(task, circuit=circuit, detector_error_model=model)


def _model_as_in_sinter(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """The model is decomposed if Stim can do that, and its loops are written out only if nothing else works."""
    for decompose_errors in (True, False):
        with suppress(ValueError):
            return circuit.detector_error_model(decompose_errors=decompose_errors, approximate_disjoint_errors=True)
    return circuit.detector_error_model(flatten_loops=True, approximate_disjoint_errors=True)


def as_on_a_worker(task: sinter.Task) -> sinter.Task:
    """The task with the model that a worker derives. A worker gets a pickle, in which Stim rounds to six figures."""
    return with_model(pickle.loads(pickle.dumps(task)))


def strong_id_of(task: sinter.Task) -> str:
    """The `strong_id` under which a task that names its decoder is collected."""
    check_circuits([task])
    return str(as_on_a_worker(task).strong_id())


def describe(task: sinter.Task) -> str:
    """What a message calls the task: its file or else its metadata, and its decoder if it has one."""
    source = task.circuit_path or ("the task" if task.json_metadata is None else f"the task {task.json_metadata}")
    return f"{source} with {task.decoder}" if task.decoder else str(source)


def named(error: BaseException, task: sinter.Task) -> BaseException:
    """The error with its task's name. A refusal becomes a `ValueError`, whichever kind sinter gave it."""
    if isinstance(error, Refusal):
        return Refusal(f"For {describe(task)}: {error.cause}", error.advice, error.detectors)
    if isinstance(error, ValueError | NotImplementedError):
        return ValueError(f"For {describe(task)}: {error}")
    if isinstance(error, OSError):
        kind = type(error) if type(error).__module__ == "builtins" else OSError
        return kind(f"For {describe(task)}, a worker raised {type(error).__name__}: {error}")
    error.add_note(f"A worker raised this for {describe(task)}.")
    return error


@contextmanager
def naming(task: sinter.Task) -> Iterator[None]:
    """Adds the task's name to a refusal raised in the block."""
    try:
        yield
    except ValueError as error:
        raise named(error, task) from None


def check_matchable(dem: stim.DetectorErrorModel, decoder: str) -> None:
    """Refuses a model whose observables one of `MATCHERS` cannot predict, and warns if it would drop many errors."""
    text = str(dem)
    if len(_HYPEREDGE.findall(text)) <= _MAX_HYPEREDGE_SHARE * text.count("error"):
        return
    if not _observables_depend_only_on_points(dem):
        raise ValueError(
            f"{decoder} cannot decode errors that flip more than two detectors and do not decompose, and the "
            f"observables depend on such errors. Use {RECOMMENDED}. To match a loop-like code on a cubic lattice, "
            f"use the decoder {MATCHERS[decoder]}."
        )
    if decoder == "pymatching-correlated":
        raise ValueError(
            f"{decoder} needs every error decomposed into edges, which Stim cannot do for this circuit's loop-like "
            f"syndromes. Use {RECOMMENDED} or pymatching."
        )
    warnings.warn(
        f"{decoder} ignores the errors that flip more than two detectors, since Stim cannot decompose this model. "
        f"That can cost accuracy, most of all under circuit noise. {RECOMMENDED} uses every error.",
        stacklevel=1,
    )


def _observables_depend_only_on_points(dem: stim.DetectorErrorModel) -> bool:
    """Asks the lift, so that whatever our own decoders send to PyMatching is accepted here."""
    from sweep_stim.lift import lift  # Imported late, since it loads Numba.

    try:
        lift(dem, shorten=True)
    except PastLimit:  # That says nothing of the observables.
        raise
    except Refusal as refusal:
        return isinstance(refusal, PlainMatching)
    return False
