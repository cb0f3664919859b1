import gc
import os
import signal

from hypothesis import HealthCheck, settings

# Each core already has a process, so BLAS's threads would only spin. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell starts its background jobs with Ctrl-C ignored, which the tests of Ctrl-C and their processes would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=400)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spares the garbage collector from searching the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(50_000)
