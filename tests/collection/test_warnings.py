import pytest
import sinter
from helpers import circuit

from sweep_stim.collection import collect


def test_the_workers_warning_comes_once_in_this_process_and_names_its_tasks(capfd):
    tasks = [sinter.Task(circuit=circuit(p=0), json_metadata=index) for index in range(3)]
    with pytest.warns(UserWarning, match=r"the task \d with sweep and 2 more: No error") as caught:
        collect(tasks=tasks, decoders=["sweep"], max_shots=2000, num_workers=2)
    assert len(caught) == 1 and not capfd.readouterr().err
