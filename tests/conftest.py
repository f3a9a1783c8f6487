"""Set-up for every test. It keeps Ray on this machine, in subprocesses too."""

import gc
import os
import shutil
import signal
import tempfile

import pytest
from hypothesis import settings

# Ray reads these on import. Without them it binds the outward address and reports usage.
os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
# Ray gives its workers a low priority, so on a busy machine each would take a minute to start.
os.environ.update(RAY_worker_niceness="0")
os.environ.update(MPLBACKEND="Agg", OMP_NUM_THREADS="1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """The libraries and the tests stay to the end, so the collector need not keep walking them."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_works():
    """A shell starts background jobs with SIGINT ignored, and their children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def scratch_home():
    """Ray queries cloud metadata addresses unless the home folder has a bootstrap file.

    One folder serves the whole run, since Ray also keeps its token there.
    """
    home = tempfile.mkdtemp(prefix="r")  # short, since Ray puts sockets under it
    with open(os.path.join(home, "ray_bootstrap_config.yaml"), "w") as file:
        file.write("max_workers: 0\n")
    yield home
    shutil.rmtree(home, ignore_errors=True)


@pytest.fixture
def ray_home(scratch_home, monkeypatch):
    monkeypatch.setenv("HOME", scratch_home)
    monkeypatch.setenv("RAY_TMPDIR", scratch_home)
    monkeypatch.setenv("RAY_ADDRESS", "local")


@pytest.fixture
def local_ray(ray_home):
    import ray

    ray.init(
        address="local",
        num_cpus=2,
        include_dashboard=False,
        _node_ip_address="127.0.0.1",
        object_store_memory=100 * 2**20,
    )
    yield
    ray.shutdown()
