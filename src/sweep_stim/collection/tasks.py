"""A collection's tasks: one for each circuit and decoder, checked before workers start, and named in messages."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import sinter
import stim

from sweep_stim._base.limits import Refusal
from sweep_stim.decoders.sinter.for_sinter import entry_for
from sweep_stim.decoders.table import FUSED, NAMES, split_name
from sweep_stim.dem.sources import check_derivable, read_circuit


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
