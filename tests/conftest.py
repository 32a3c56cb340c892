import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests run side by side, and idle BLAS threads spin.
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it, and tests send it.
pytest.register_assert_rewrite("tests.scenes")
settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of measured data, which is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the measured data in ../shared/data")
    return folder


@pytest.fixture
def scene(tmp_path):
    from tests.scenes import Scene

    return Scene.make(tmp_path)


@pytest.fixture
def check_only_extremes(monkeypatch):
    """Have pandapower check only a run's worst load flows. Checking them all takes most of a small run's time."""
    monkeypatch.setattr("codispatch.grid.validation.MOST_ISLANDS_SAMPLED", 0)
