"""Speed and memory as ratios within one run. Run it on an idle machine.

    python benchmarks/speed.py [SECTION ...]

Decoders get 1,024-shot batches through sinter's interface, on one core. A ratio of times depends on the
machine, so one that misses its aim is only marked. The run exits with 1 if it misses by a factor of 3, or if a figure
that the machine does not decide, such as memory or failures, misses at all.

To time AVX2 on a processor with AVX-512, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx2,+bmi,+bmi2.
"""

import functools
import os
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import sinter
import stim
from common import cnot_program, print_header, print_row

import sweep_stim
from sweep_stim.collection import collect

SHOTS = 1024
MACHINE_FACTOR = 3  # A ratio of times moves by half from run to run, and by more between processors.
regressions = []


def report(what, value, *, most=None, least=None, allowance=MACHINE_FACTOR):
    """Prints a row. It is a regression if it misses its aim by more than the factor `allowance`."""
    aim = f"at most {most}" if most else f"at least {least}" if least else ""
    shortfall = value / most if most else least / value if least else 0
    if shortfall > allowance:
        regressions.append(what)
    verdict = "REGRESSION" if shortfall > allowance else "missed in this run" if shortfall > 1 else ""
    print_row(what, f"{value:.4g}", aim, verdict)


def timed(work, repeats=1):
    """The shortest time of `work`, and its result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


class Case:
    def __init__(self, lattice, size, rounds, p, shots=SHOTS, **more):
        self.name = f"{more.get('code', lattice)} L={size}, rounds={rounds}, p={p:.2%}"
        self.circuit = sweep_stim.memory_circuit(lattice, size=size, rounds=rounds, p=p, **more)
        self.dem = self.circuit.detector_error_model()
        sampler = self.circuit.compile_detector_sampler(seed=1)
        repeats = 3 if self.circuit.num_detectors < 10**5 else 1
        self.sampling, (self.events, self.flips) = timed(
            lambda: sampler.sample(shots, bit_packed=True, separate_observables=True), repeats
        )

    def decoding(self, decoder, events=None, repeats=7):
        entry = sweep_stim.sinter_decoders()[decoder] if isinstance(decoder, str) else decoder
        decode = entry.compile_decoder_for_dem(dem=self.dem).decode_shots_bit_packed
        events = self.events if events is None else events
        decode(bit_packed_detection_event_data=events[:1])
        seconds, self.predictions = timed(lambda: decode(bit_packed_detection_event_data=events), repeats)
        return seconds

    def failures(self):
        return int((self.predictions != self.flips).any(axis=1).sum())


def kernel():
    cubic = Case("cubic", 16, 16, 0.01)
    greedy = cubic.decoding("greedy-sweep")
    report(f"{cubic.name}: greedy-sweep, microseconds a shot", greedy / SHOTS * 1e6)
    report("  % of Stim's sampling time", 100 * greedy / cubic.sampling, most=2)
    target = cubic.events.copy()
    report("  / copying the input once", greedy / timed(lambda: np.copyto(target, cubic.events), 7)[0])
    target[5] = np.random.default_rng(1).integers(0, 256, target.shape[1])
    report("  with one stuck shot / without", cubic.decoding("greedy-sweep", target) / greedy, most=2)
    report("  sweep / greedy-sweep", cubic.decoding("sweep") / greedy)
    report("  majority-sweep / greedy-sweep", cubic.decoding("majority-sweep") / greedy, most=3)
    fused = sweep_stim.FusedSampler().compiled_sampler_for_task(
        sinter.Task(circuit=cubic.circuit, detector_error_model=cubic.dem)
    )
    seconds, stats = timed(lambda: fused.sample(10**6), 5)
    report(
        "  shots a second, fused / through Stim's sampler",
        (cubic.sampling + greedy) / SHOTS / (seconds / stats.shots),
        least=5,
    )
    for size, rounds in ((16, 160), (35, 16)):
        large = Case("cubic", size, rounds, 0.01, shots=512)
        ratio = (large.decoding("greedy-sweep", repeats=3) / large.events.size) / (greedy / cubic.events.size)
        report(f"  time per detector at L={size}, {rounds} rounds / here", ratio)
    bcc = Case("bcc", 8, 16, 0.005)
    greedy, target = bcc.decoding("greedy-sweep"), bcc.events.copy()
    report(f"{bcc.name}: % of Stim's sampling time", 100 * greedy / bcc.sampling, most=5)
    report("  / copying the input once", greedy / timed(lambda: np.copyto(target, bcc.events), 7)[0])


def fused_sampler(circuit, decoder):
    """A function that samples and decodes a batch, and returns the seconds that a shot took."""
    sampler = sweep_stim.FusedSampler(decoder).compiled_sampler_for_task(sinter.Task(circuit=circuit))
    sampler.sample(1)

    def seconds_a_shot(shots=2048):
        seconds, stats = timed(lambda: sampler.sample(shots))
        return seconds / stats.shots

    return seconds_a_shot


def sampling():
    """Against Stim's flip simulator at its fastest: alone, on a wide batch, with no stabilizer randomization."""
    for decoder, size, p, noise, least in [
        ("greedy-sweep", 16, 0.01, "phase-flip", 4),
        ("majority-sweep", 12, 0.03, "phase-flip", 4),
        ("majority-sweep", 8, 0.001, "circuit", 2),
    ]:
        circuit = sweep_stim.memory_circuit("cubic", size=size, rounds=size, p=p, noise=noise)
        ours = fused_sampler(circuit, decoder)
        simulator = stim.FlipSimulator(batch_size=2048, disable_stabilizer_randomization=True)
        fused, alone = [], []
        for _ in range(5):  # In turns, so that a slow spell of the machine meets both.
            fused += [ours() for _ in range(3)]
            simulator.clear()
            alone.append(timed(functools.partial(simulator.do, circuit))[0] / simulator.batch_size)
        report(
            f"{decoder}-fused, cubic L={size}, {size} rounds, {noise} {p:.1%}: microseconds a shot", min(fused) * 1e6
        )
        report("  shots a second / those of FlipSimulator alone", min(alone) / min(fused), least=least)


def small_batches():
    cubic = Case("cubic", 16, 16, 0.01)
    for decoder, most in (("greedy-sweep", 40), ("majority-sweep", None), ("sweep", None)):
        in_a_batch = cubic.decoding(decoder) / SHOTS
        alone = np.mean([cubic.decoding(decoder, cubic.events[i : i + 1], 20) for i in range(4)])
        report(f"{cubic.name}: {decoder}, microseconds for one shot", alone * 1e6)
        report(f"  / a shot in a batch of {SHOTS:,}", alone / in_a_batch, most=most)
    in_a_batch = cubic.decoding("greedy-sweep") / SHOTS
    for shots in (4, 16, 64, 256):
        ratio = cubic.decoding("greedy-sweep", cubic.events[:shots]) / shots / in_a_batch
        report(f"greedy-sweep: a shot in a batch of {shots} / in a batch of {SHOTS:,}", ratio)

    decoder = sweep_stim.compile_decoder_for_dem(cubic.dem)
    shot = np.unpackbits(cubic.events[:1], axis=1, bitorder="little")

    def stream():
        rounds = decoder.stream(1)
        while detectors := rounds.next_round:
            rounds.feed(shot[:, detectors.start : detectors.stop])
        rounds.finish()

    report("greedy-sweep: microseconds a round, streaming one shot", timed(stream, 20)[0] / 16 * 1e6)


def scaling():
    """Time for each check and round, which is constant if time is linear. The last two are ten times the second."""
    costs = []
    for size, rounds in ((8, 8), (16, 16), (16, 160), (35, 16)):
        circuit = sweep_stim.memory_circuit("cubic", size=size, rounds=rounds, p=0.01)
        ours = fused_sampler(circuit, "greedy-sweep")
        dem = circuit.detector_error_model()
        decoder = sweep_stim.compile_decoder_for_dem(dem)
        shot = dem.compile_sampler(seed=1).sample(1, bit_packed=True)[0]
        alone = timed(functools.partial(decoder.decode_batch, shot, bit_packed_shots=True), 10)[0]
        costs.append(np.array([min(ours(512) for _ in range(4)), alone]) / circuit.num_detectors)
        report(f"cubic L={size}, {rounds} rounds, p=1%: picoseconds a detector, fused", costs[-1][0] * 1e12)
        report("  for one shot alone", costs[-1][1] * 1e12)
    report("the larger two / L=16 with 16 rounds, at worst", (np.array(costs[2:]) / costs[1]).max(), most=2)


def gates():
    """`tiered-sweep`'s time for each block and round, which is constant if time is linear in both."""
    costs = []
    for blocks, layers in ((2, 10), (20, 10), (2, 100)):
        circuit = sweep_stim.logical_circuit(cnot_program(blocks, layers), "cubic", size=6, p=0.01)
        decoder = sweep_stim.compile_decoder_for_dem(circuit.detector_error_model(), "tiered-sweep")
        events = circuit.compile_detector_sampler(seed=1).sample(SHOTS, bit_packed=True)
        seconds = timed(functools.partial(decoder.decode_batch, events, bit_packed_shots=True), 5)[0]
        costs.append(seconds / SHOTS / (blocks * layers))
        report(
            f"cubic L=6, p=1%, {blocks} blocks, {layers} layers of CNOTs: microseconds a shot", seconds / SHOTS * 1e6
        )
        report("  for each block and layer", costs[-1] * 1e6)
    report("the larger two / the first, at worst", max(costs[1:]) / costs[0], most=2)


FIRST_USE = """
import sweep_stim
circuit = sweep_stim.memory_circuit("cubic", size=6, rounds=4, p=0.002)
decoder = sweep_stim.compile_decoder_for_dem(circuit.detector_error_model())
decoder.decode_batch(circuit.compile_detector_sampler().sample(1000))
"""


def starting():
    def python(*arguments, repeats=5, **environment):
        command, environment = [sys.executable, *arguments], os.environ | environment
        return timed(lambda: subprocess.run(command, env=environment, check=True, capture_output=True), repeats)[0]

    importing = python("-c", "import sinter")
    report("sweep-stim --help / importing sinter", python("-m", "sweep_stim", "--help") / importing, most=1)
    loading = python("-c", "import sweep_stim; sweep_stim.sinter_decoders()")
    report("loading sinter_decoders() / importing sinter", loading / importing, most=1.5)
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (python("-c", FIRST_USE, repeats=1, NUMBA_CACHE_DIR=cache) for _ in range(2))
    report("building and decoding a small circuit, seconds with no kernel compiled", cold)
    report("  seconds after that", warm)


def matching():
    case = Case("cubic", 12, 12, 0.01)
    greedy = case.decoding("greedy-sweep")
    for name, least in (("mwpm", None), ("mwpm-correlated", 300)):
        report(f"{case.name}: {name} / greedy-sweep", case.decoding(name, repeats=1) / greedy, least=least)
    one = case.events[:1]
    report(
        "  a single shot, mwpm / greedy-sweep",
        case.decoding("mwpm", one, 20) / case.decoding("greedy-sweep", one, 20),
        least=1,
    )


def lattices():
    """At 16 rounds, and about half of each threshold there."""
    for *arguments, more in [
        ("rhombic", 12, 16, 0.016, {}),
        ("hypercubic", 6, 16, 0.009, {}),
        ("freudenthal", 4, 16, 0.003, {}),
        ("open-cubic", 12, 16, 0.013, {}),
        ("rotated-cubic", 14, 16, 0.013, {}),
        ("open-rhombic", 12, 16, 0.016, {}),
        ("square", 48, 16, 0.025, {}),
        ("parallelograms", 20, 16, 0.025, {}),
        ("triangulation", 40, 16, 0.015, {}),
        ("bcc", 8, 16, 0.007, {"code": "colour"}),
    ]:
        case = Case(*arguments, **more)
        report(f"{case.name}: % of Stim's sampling time", 100 * case.decoding("greedy-sweep") / case.sampling, most=10)


def building():
    """Circuits of about 100,000 qubits, with 16 rounds."""
    for lattice, size, code in [
        ("cubic", 33, "toric"),
        ("bcc", 16, "toric"),
        ("bcc", 20, "colour"),
        ("rhombic", 32, "toric"),
        ("hypercubic", 12, "toric"),
        ("freudenthal", 7, "toric"),
        ("open-cubic", 33, "toric"),
        ("rotated-cubic", 40, "toric"),
        ("open-rhombic", 33, "toric"),
        ("square", 317, "toric"),
        ("parallelograms", 130, "toric"),
        ("triangulation", 224, "toric"),
    ]:
        build = functools.partial(sweep_stim.memory_circuit, lattice, rounds=16, p=0.01, code=code)
        build(size=6)
        seconds, circuit = timed(functools.partial(build, size=size))
        ratio = seconds / timed(circuit.detector_error_model)[0]
        report(f"{lattice} {code} code, L={size}: building the circuit / Stim making its model", ratio, most=1)


def compiling():
    Case("cubic", 4, 8, 0.01).decoding("greedy-sweep")
    circuit = sweep_stim.memory_circuit("cubic", size=32, rounds=1000, p=0.01)
    deriving, dem = timed(circuit.detector_error_model)
    report(
        "cubic L=32, 1,000 rounds: compiling / Stim making its model",
        timed(lambda: sweep_stim.compile_decoder_for_dem(dem))[0] / deriving,
        most=5,
    )
    peaks = []
    for rounds in (100, 100_000):
        dem = sweep_stim.memory_circuit("cubic", size=12, rounds=rounds, p=0.01).detector_error_model()
        tracemalloc.start()
        sweep_stim.compile_decoder_for_dem(dem)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    report("cubic L=12: peak memory of compiling, 100,000 rounds / 100", peaks[1] / peaks[0], most=1.05, allowance=1)
    text = str(sweep_stim.memory_circuit("cubic", size=16, rounds=16, p=0.01))
    bare = stim.Circuit(re.sub(r"DETECTOR\([^)]*\)|SHIFT_COORDS.*", lambda m: "DETECTOR" * (m[0][0] == "D"), text))
    deriving, dem = timed(lambda: bare.detector_error_model(flatten_loops=True))
    ratio = timed(lambda: sweep_stim.compile_decoder_for_dem(dem))[0] / deriving
    report("cubic L=16, 16 rounds, no coordinates: compiling / Stim making its flat model", ratio, most=10)


def belief():
    from peers import BpOsd

    case = Case("cubic", 8, 1, 0.18)
    ours, theirs = [], []
    for _ in range(5):  # In turns, so that a slow spell of the machine meets both.
        ours.append(case.decoding("belief-sweep", repeats=50))
        our_failures = case.failures()
        theirs.append(case.decoding(BpOsd(), repeats=1))
    report(f"{case.name}: BP+OSD-0 / belief-sweep", min(theirs) / min(ours), least=50)
    report(
        f"  failures, belief-sweep ({our_failures}) / BP+OSD-0 ({case.failures()})",
        our_failures / case.failures(),
        most=1,
        allowance=1 + 3 * np.sqrt(2 / case.failures()),  # Three standard errors: Stim's shots differ between machines.
    )


def cluster():
    import dask
    import distributed

    task = sinter.Task(circuit=sweep_stim.memory_circuit("cubic", size=8, rounds=8, p=0.01))

    def run(**where):
        """Shots a second once the workers have started, and the client's processor time for a batch."""
        log = []

        def note(progress):
            log.extend((time.perf_counter(), time.process_time(), stat.shots) for stat in progress.new_stats)

        collect(tasks=[task], decoders=["greedy-sweep"], max_shots=400_000, progress_callback=note, **where)
        (start, cpu, _), rest = log[0], log[1:]
        return sum(shots for *_, shots in rest) / (rest[-1][0] - start), (rest[-1][1] - cpu) / len(rest)

    def on_dask(settings):
        options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with (
            dask.config.set(settings),
            distributed.LocalCluster(**options) as workers,
            distributed.Client(workers) as client,
        ):
            return run(client=client)

    manual = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    rates = [(run(num_workers=2)[0], on_dask(manual)[0], on_dask({})[0]) for _ in range(3)]
    local, remote, default = np.median(rates, axis=0)
    # Batches this short leave only the overhead: the client's and, in the same process, the scheduler's.
    task.collection_options = sinter.CollectionOptions(max_batch_seconds=0.001, max_batch_size=1, max_shots=1500)
    cost = on_dask(manual)[1]
    report("two Dask workers, set up as in the manual / two local workers, shots a second", remote / local, least=0.9)
    report("  with Dask's default monitoring", default / local)
    report("  client and scheduler, milliseconds a batch", cost * 1e3)
    report("  workers that this feeds with 2-second batches", 2 / cost)


if __name__ == "__main__":
    every = (
        kernel,
        sampling,
        small_batches,
        scaling,
        gates,
        starting,
        matching,
        lattices,
        building,
        compiling,
        belief,
        cluster,
    )
    sections = {each.__name__: each for each in every}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(sections)}.")
    print_header("measurement", "value", "aim", "verdict")
    for name in sys.argv[1:] or sections:
        sections[name]()
    sys.exit(bool(regressions))
