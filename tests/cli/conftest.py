import pytest

from sweep_stim.cli import main


@pytest.fixture
def run(capfd):
    def run(command, status=0):
        assert main(command.split() if isinstance(command, str) else command) == status
        out, err = capfd.readouterr()
        assert not status or (err.count("\n") == 1 and "Traceback" not in err)
        return err if status else out

    return run
