"""Reads and writes shots in Stim's formats, and says why a file does not fit its model."""

import tempfile
from pathlib import Path

import numpy as np
import stim

from sweep_stim._base.arrays import PackedBits
from sweep_stim._base.files import decode_text


def parse_shots(data: bytes, format_: str, detectors: int, observables: int) -> PackedBits:
    """The detection events, of shape (shots, bytes), without the `observables` bits that end each shot."""
    bits = detectors + observables
    try:
        if format_ in ("b8", "ptb64"):
            _check_length(data, format_, bits)
        elif format_ != "r8":
            data = _plain_text(data, format_, bits)
        shots = _read_with_stim(data, format_, detectors, observables)
    except ValueError as error:
        appended = f" and {observables} observables" if observables else ""
        raise ValueError(
            f"The model has {detectors} detectors{appended}, {error} The file is cut short or belongs to another "
            "circuit; also check --in_format and --in_includes_appended_observables."
        ) from None
    return shots[:, : (detectors + 7) // 8]


def write_shots(shots: PackedBits, path: Path, format_: str, **width: int) -> None:
    """Writes bits of shape (shots, bytes). Stim ignores a write that fails, so the file is read back.

    Args:
        width: Stim's `num_observables` or `num_measurements`, which the dets format marks with L or M.
    """
    stim.write_shot_data_file(data=shots, path=str(path), format=format_, **width)
    if not any(width.values()) and format_ in ("b8", "ptb64"):  # The file is rightly empty.
        return
    try:
        written = stim.read_shot_data_file(path=str(path), format=format_, bit_packed=True, **width)
    except (ValueError, IndexError, RuntimeError):
        written = None
    is_cut_off = format_ in ("01", "hits", "dets") and len(shots) and not path.read_bytes().endswith(b"\n")
    if written is None or is_cut_off or not np.array_equal(written, shots):
        raise OSError("The results could not be written in full. Check that the disk or quota is not full.")


def _check_length(data: bytes, format_: str, bits: int) -> None:
    size, unit = ((bits + 7) // 8, "a shot") if format_ == "b8" else (8 * bits, "each 64 shots")
    if size and len(data) % size:
        raise ValueError(
            f"which take {size} bytes for {unit}, but the input has {len(data)} bytes: "
            f"{len(data) % size} are left over."
        )


def _plain_text(data: bytes, format_: str, bits: int) -> bytes:
    """The lines as Stim writes them, whatever the encoding, line endings and spaces around them."""
    text = decode_text(data, "replace")
    lines = [line.strip() for line in text.removesuffix("\n").split("\n")] if text else []
    if format_ == "01":
        for number, line in enumerate(lines, 1):
            if line and len(line) != bits:
                raise ValueError(f"so a shot is {bits} bits, but line {number} has {len(line)}.")
    elif lines and lines[-1] and not text.endswith("\n"):
        raise ValueError(f"and line {len(lines)} has no line ending, so its shot may be incomplete: if not, add one.")
    # In the hits format, an empty line is a shot with no events.
    return "".join(f"{line}\n" for line in lines if line or format_ == "hits").encode()


def _read_with_stim(data: bytes, format_: str, detectors: int, observables: int) -> PackedBits:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shots")
        path.write_bytes(data)
        try:
            shots: PackedBits = stim.read_shot_data_file(
                path=str(path), format=format_, num_detectors=detectors, num_observables=observables, bit_packed=True
            )
        except (ValueError, IndexError, RuntimeError) as error:
            raise ValueError(f"and the input's {len(data)} bytes do not fit: {' '.join(str(error).split())}") from None
    return shots
