"""Machine code for each shape of site that a lattice repeats.

A routine holds a site's rows in registers while it makes the site's moves, so each row is loaded and stored once.
LLVM compiles one in a few milliseconds, and it runs several times as fast as `encode.make_move`.

Sites have the same shape if their moves differ only in which rows they name. A regular lattice has only a few.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import config, types

from sweep_stim._base.arrays import Hashes, Indices, Mask, Words, mask_of
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.moves import ALL_BUT_ONE, SET_IF_ALL, SET_IF_EVEN, SET_IF_NONE, Moves
from sweep_stim.kernel.simd import AS_WORDS, WORDS, emit_is_any, operation

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
_ZEROS, _ONES = AS_WORDS(None), AS_WORDS([-1] * WORDS)
# routine(state, code, start, stop) makes the moves of each site whose rows are listed in code[start:stop], as
# offsets in words. It returns whether any row changed.
_ROUTINE = ir.FunctionType(_I8, [_I64.as_pointer(), _I32.as_pointer(), _I64, _I64])


# Each shape's address, and the engine that owns that memory. Lattices of any size share them.
_compiled: dict[Shape, tuple[int, Any]] = {}
_lock = threading.Lock()


class Shape(NamedTuple):
    """A site's moves, with its rows numbered from 0 in the order in which the moves first name them."""

    kind: int
    reads: tuple[tuple[int, ...], ...]
    writes: tuple[tuple[int, ...], ...]


class Sites:
    """Groups moves into their sites, and hashes the shape of each site.

    Attributes:
        members: The moves of each site.
        named: The rows that each move names: its reads, and then its writes.
        is_new: For each of `named.items`: whether its site has not named it before.
        hashes: Shape (sites,): equal for sites of one shape.
    """

    def __init__(self, moves: Moves) -> None:
        self.moves = moves
        starts = np.flatnonzero(np.diff(moves.sites, prepend=-1, append=-1))
        self.members = Ragged(starts, np.arange(len(moves.sites)))
        self.named = moves.reads.hstack(moves.writes)
        self.is_new, self._reads, self._writes = self._numbered_within_sites()
        # A move's hash covers its kind, its numbered rows and its turn within its site. A site's hash is their sum.
        turn = self.members.column_indices
        of_move = scramble(self._reads.hashes() + moves.kind) + self._writes.hashes()
        of_move = scramble(of_move + scramble(self._reads.sizes << 32 | turn))
        self.hashes: Hashes = self.members.reduce(np.add, of_move, 0)

    @property
    def rows(self) -> Ragged:
        """Each site's rows, in the order in which its shape numbers them."""
        new = self.named.keep(self.is_new)
        return Ragged(new.starts[self.members.starts], new.items)

    @property
    def sizes(self) -> Indices:
        """How many rows each site names, with repeats."""
        return np.diff(self.named.starts[self.members.starts])

    def shape(self, site: int) -> Shape:
        def sorted_rows(numbered: Ragged) -> tuple[tuple[int, ...], ...]:
            return tuple(tuple(sorted(row)) for row in numbered.take(self.members.row(site)).lists())

        return Shape(self.moves.kind, sorted_rows(self._reads), sorted_rows(self._writes))

    def _numbered_within_sites(self) -> tuple[Mask, Ragged, Ragged]:
        """Returns `is_new`, and then the reads and the writes with their rows numbered as in `Shape`."""
        named, owners = self.named, self.named.row_indices
        site = self.members.row_indices[owners]
        first, number = group(scramble(site << 32 | named.items))
        numbered = Ragged(named.starts, number - number[named.starts[self.members.starts[site]]])
        is_read = np.arange(len(owners)) - named.starts[owners] < self.moves.reads.sizes[owners]
        return mask_of(first, len(owners)), numbered.keep(is_read), numbered.keep(~is_read)


def addresses_of(shapes: Sequence[Shape]) -> Words:
    """Where each shape's routine is, in this process."""
    with _lock:
        if new := [shape for shape in dict.fromkeys(shapes) if shape not in _compiled]:
            _compile(new)
    return np.array([_compiled[shape][0] for shape in shapes], np.uint64)


@operation(types.boolean)
def call_routine(builder: Any, address: Any, state: Any, code: Any, start: Any, stop: Any) -> Any:
    changed = builder.call(builder.inttoptr(address, _ROUTINE.as_pointer()), [state, code, start, stop])
    return builder.trunc(changed, _I1)


def _compile(shapes: list[Shape]) -> None:
    module = ir.Module()
    for number, shape in enumerate(shapes):
        _emit_routine(ir.Function(module, _ROUTINE, f"site{number}"), shape)
    # The processor is the one that Numba compiles for, so NUMBA_CPU_NAME applies here too.
    triple, cpu = binding.get_process_triple(), config.CPU_NAME or binding.get_host_cpu_name()
    features = _host_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=1, jit=True)
    module.triple = triple
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    for number, shape in enumerate(shapes):
        _compiled[shape] = engine.get_function_address(f"site{number}"), engine


def _host_features() -> str:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot list them on every system.
        return ""
    if not config.ENABLE_AVX:
        features.update({name: False for name in features if name.startswith("avx")})
    return str(features.flatten())


def _emit_routine(function: Any, shape: Shape) -> None:
    """Writes a loop over sites, whose body makes the shape's moves on one site's rows."""
    state, code, start, stop = function.args
    function.attributes.add("nounwind")
    entry, each_site, done = (function.append_basic_block() for _ in range(3))
    builder = ir.IRBuilder(entry)
    builder.branch(each_site)

    builder.position_at_end(each_site)
    position, changed_before = builder.phi(_I64), builder.phi(AS_WORDS)
    rows = _SiteRows(builder, state, builder.gep(code, [position]))
    changed = changed_before
    for reads, writes in zip(shape.reads, shape.writes, strict=True):
        fire = _emit_condition(builder, shape.kind, [rows.read(row) for row in reads])
        if shape.kind >= SET_IF_ALL:  # A condition overwrites its row, by toggling the bits that differ.
            fire = builder.xor(fire, rows.read(writes[0]))
        for row in writes:
            rows.toggle(row, fire)
        changed = builder.or_(changed, fire)
    rows.store()
    num_rows = len({row for move in shape.reads + shape.writes for row in move})
    following = builder.add(position, _I64(num_rows))
    for phi, first, later in ((position, start, following), (changed_before, _ZEROS, changed)):
        phi.add_incoming(first, entry)
        phi.add_incoming(later, each_site)
    builder.cbranch(builder.icmp_unsigned("<", following, stop), each_site, done)

    builder.position_at_end(done)
    builder.ret(builder.zext(emit_is_any(builder, changed), _I8))


def _emit_condition(builder: Any, kind: int, rows: list[Any]) -> Any:
    """The shots in which a move of this kind fires."""
    if kind == ALL_BUT_ONE:
        all_but_one, every = _ONES, _ONES
        for row in rows:
            all_but_one, every = builder.or_(builder.and_(all_but_one, row), every), builder.and_(every, row)
        return all_but_one
    if kind == SET_IF_NONE:
        return builder.xor(functools.reduce(builder.or_, rows, _ZEROS), _ONES)
    if kind == SET_IF_EVEN:
        return functools.reduce(builder.xor, rows, _ONES)
    return functools.reduce(builder.and_, rows, _ONES)


class _SiteRows:
    """The rows of one site while its code is written. A row is loaded only when it is first read, or stored."""

    def __init__(self, builder: Any, state: Any, offsets: Any) -> None:
        self._builder, self._state, self._offsets = builder, state, offsets
        self._addresses: dict[int, Any] = {}
        self._values: dict[int, Any] = {}  # For a row that is not loaded: the sum of its toggles.
        self._toggled: set[int] = set()

    def read(self, row: int) -> Any:
        builder = self._builder
        if row not in self._addresses:
            offset = builder.zext(builder.load(builder.gep(self._offsets, [_I64(row)])), _I64)
            self._addresses[row] = builder.bitcast(builder.gep(self._state, [offset]), AS_WORDS.as_pointer())
            self._add(row, builder.load(self._addresses[row], align=1))
        return self._values[row]

    def toggle(self, row: int, shots: Any) -> None:
        self._add(row, shots)
        self._toggled.add(row)

    def store(self) -> None:
        for row in sorted(self._toggled):
            self._builder.store(self.read(row), self._addresses[row], align=1)

    def _add(self, row: int, shots: Any) -> None:
        self._values[row] = self._builder.xor(self._values[row], shots) if row in self._values else shots
