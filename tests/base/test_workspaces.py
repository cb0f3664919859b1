import pickle
import threading

import numpy as np
import pytest

from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.threads import Workspaces, decode_in_pieces


def test_pieces_run_at_the_same_time():
    both = threading.Barrier(2, timeout=30)

    def decode(some):
        both.wait()
        return [np.arange(128)[some]]

    assert decode_in_pieces(decode, 128, 2)[0].tolist() == list(range(128))


def test_no_piece_is_larger_than_asked():
    sizes = decode_in_pieces(lambda some: [np.array([some.stop - some.start])], 25, 1, most_shots=10)[0]
    assert sizes.tolist() == [10, 10, 5]


def test_kernels_release_the_global_lock():
    assert jit_in_place(lambda: None).targetoptions["nogil"]


def test_a_workspace_is_lent_to_one_user_at_a_time_and_then_reused():
    workspaces = Workspaces()
    with workspaces.borrow(list) as first, workspaces.borrow(list) as second:
        assert first is not second
    with pickle.loads(pickle.dumps(workspaces)).borrow(list) as copied:
        assert copied is not first and copied is not second
    with pytest.raises(KeyboardInterrupt), workspaces.borrow(list) as interrupted:
        assert interrupted is first
        raise KeyboardInterrupt
    with workspaces.borrow(list) as last:
        assert last is second
