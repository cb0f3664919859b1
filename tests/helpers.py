"""What the tests share. Nothing here uses the lift or the kernel except through a decoder."""

import functools
import re
import tempfile

import numpy as np
import stim

import sweep_stim
from sweep_stim.decoders.table import parse_decoder

AUTOMATA = ["sweep", "greedy-sweep", "majority-sweep", "belief-sweep"]
MATCHERS = ["mwpm", "mwpm-correlated"]


def circuit(lattice="cubic", size=4, rounds=3, p=0.02, **more):
    return sweep_stim.memory_circuit(lattice, size=size, rounds=rounds, p=p, **more)


def model(source, **options):
    if isinstance(source, stim.DetectorErrorModel):
        return source
    return source.detector_error_model(approximate_disjoint_errors=True, **options)


def decoder(source, name="greedy-sweep", **options):
    return sweep_stim.compile_decoder_for_dem(model(source), name, **options)


def lifted_and_compiled(dem, name):
    """A decoder's loop sectors, and the decoder. Asking for each apart would lift the model twice."""
    engine = parse_decoder(name, {}).compile(dem)
    return engine.lift.loop_sectors, sweep_stim.CompiledDecoder(engine)


def plan_of(source, **options):
    """What tiered-sweep finds in a model."""
    return parse_decoder("tiered-sweep", options).compile(model(source)).plan


def sample(source, shots, seed=1):
    """The detection events and the observable flips. Stim is much quicker at giving them packed."""
    if isinstance(source, stim.DetectorErrorModel):
        packed = source.compile_sampler(seed=seed).sample(shots, bit_packed=True)[:2]
    else:
        packed = source.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True, bit_packed=True)
    return tuple(
        np.unpackbits(bits, axis=1, count=count, bitorder="little").view(bool)
        for bits, count in zip(packed, (source.num_detectors, source.num_observables), strict=True)
    )


def failure_rate(source, name="greedy-sweep", shots=2000, seed=1, **options):
    # Stim writes long shots to a file twice as fast as it returns them.
    with tempfile.TemporaryDirectory() as folder:
        paths = f"{folder}/events", f"{folder}/flips"
        if isinstance(source, stim.DetectorErrorModel):
            sampler = source.compile_sampler(seed=seed)
            sampler.sample_write(
                shots, det_out_file=paths[0], det_out_format="b8", obs_out_file=paths[1], obs_out_format="b8"
            )
        else:
            sampler = source.compile_detector_sampler(seed=seed)
            sampler.sample_write(shots, filepath=paths[0], format="b8", obs_out_filepath=paths[1], obs_out_format="b8")
        events, flips = (np.fromfile(path, np.uint8).reshape(shots, -1) for path in paths)
    predictions = decoder(source, name, **options).decode_shots_bit_packed(bit_packed_detection_event_data=events)
    return (predictions != flips).any(axis=1).mean()


def agree(a, b, shots):
    """Whether two failure rates are within four standard errors."""
    mean = (a + b) / 2
    return abs(a - b) <= 4 * np.sqrt(2 * max(mean * (1 - mean), 1 / shots) / shots)


def mechanisms(dem):
    """Each error of a model: its probability, its detectors and its observables."""
    return [(p, list(detectors), list(observables)) for p, detectors, observables in _read(str(dem.flattened()))]


@functools.lru_cache(maxsize=2)
def _read(text):
    """Reading the text is several times as quick as asking Stim for each target."""
    errors = []
    for p, targets in re.findall(r"^error(?:\[.*?\])?\((.*?)\)(.*)", text, re.MULTILINE):
        flipped = {"D": set(), "L": set()}
        for target in targets.replace("^", "").split():
            flipped[target[0]] ^= {int(target[1:])}
        errors.append((float(p), sorted(flipped["D"]), sorted(flipped["L"])))
    return errors


def single_faults(source):
    """The detection events and observable flips of each error on its own."""
    dem = model(source)
    errors = list(mechanisms(dem))
    events, flips = (np.zeros((len(errors), n), bool) for n in (dem.num_detectors, dem.num_observables))
    for i, (_, detectors, observables) in enumerate(errors):
        events[i, detectors], flips[i, observables] = True, True
    return events, flips


def has_syndromes(compiled, events, corrections):
    """Whether each correction flips the checks that its shot's events add up to."""
    read = compiled.detector_checks >= 0
    syndromes = np.zeros((compiled.check_matrix.shape[0], len(events)), int)
    np.add.at(syndromes, compiled.detector_checks[read], events[:, read].T)
    return ~((compiled.check_matrix @ corrections.T + syndromes) % 2).any(axis=0)


def build_model(errors, coordinates=()):
    lines = [
        f"error({p}) {' '.join([*(f'D{d}' for d in detectors), *(f'L{o}' for o in observables)])}"
        for p, detectors, observables in errors
    ]
    lines += [f"detector({', '.join(str(float(x)) for x in place)}) D{d}" for d, place in dict(coordinates).items()]
    return stim.DetectorErrorModel("\n".join(lines))


def disguised(source, *, shuffle=False, coordinates=lambda place: place):
    """The same model with its detectors shuffled, or its coordinates changed."""
    dem = model(source)
    order = np.random.default_rng(5).permutation(dem.num_detectors).tolist() if shuffle else range(dem.num_detectors)
    errors = [(p, [order[d] for d in detectors], observables) for p, detectors, observables in mechanisms(dem)]
    return build_model(errors, {order[d]: coordinates(place) for d, place in dem.get_detector_coordinates().items()})


def stripped(source):
    """The same model, loops and all, with no coordinates."""
    return stim.DetectorErrorModel(re.sub(r"(detectors?)\([^)]*\)", r"\1", str(model(source))))


def phenomenological(checks, logicals, rounds, p):
    """A model with no coordinates, for any check matrix, with a column for each qubit."""
    n = len(checks)
    errors = [
        (p, t * n + np.flatnonzero(column), np.flatnonzero(flips))
        for t in range(rounds)
        for column, flips in zip(np.transpose(checks), np.transpose(logicals), strict=True)
    ]
    return build_model(errors + [(p, [d, d + n], []) for d in range((rounds - 1) * n)])


def qubit_order(compiled, lattice, k=2):
    """The lattice's k-cell for each column of a correction, for a periodic lattice's own circuit."""
    check_of = np.argsort(compiled.detector_checks[: lattice.num_cells(k - 1)])
    cell_of = {frozenset(row): cell for cell, row in enumerate(lattice.facets[k].lists())}
    return np.array([cell_of[frozenset(check_of[column > 0].tolist())] for column in compiled.check_matrix.T.toarray()])


def random_program(seed, gates=("CX", "CX", "H")):
    """Blocks come and go. The observables are all the parities of the readouts that Stim finds to be deterministic."""
    rng = np.random.default_rng(seed)

    def steps(live, depth):
        lines = []
        for _ in range(rng.integers(3, 9)):
            name = rng.choice([*gates, "TICK", "TICK", "R", "RX", "M", "MX", "REPEAT"])
            targets = rng.permutation([0, 1, 3] if name in ("R", "RX") else sorted(live))[: 1 + (name == "CX")].tolist()
            if name == "TICK":
                lines.append(name)
            elif name == "REPEAT" and depth < 2:
                before = set(live)
                lines += [f"REPEAT {rng.integers(1, 7)} {{", *steps(live, depth + 1), "TICK"]
                lines += [*(f"RX {block}" for block in before - live), "}"]
                live |= before
            elif name != "REPEAT" and len(targets) == 1 + (name == "CX"):
                lines.append(f"{name} {' '.join(map(str, targets))}")
                live |= set(targets)
                live -= set(targets) if name in ("M", "MX") else set()
        return lines

    live = {0, 1}
    lines = ["RX 0", "R 1", *steps(live, 0), *steps(live, 0)]
    program = stim.Circuit("\n".join([*lines, *(f"{rng.choice(['M', 'MX'])} {block}" for block in live)]))
    for index, parity in enumerate(program.missing_detectors()):
        program.append("OBSERVABLE_INCLUDE", parity.targets_copy(), index)
    return program
