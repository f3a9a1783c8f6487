import pytest


@pytest.fixture(autouse=True)
def on_this_machine(monkeypatch, tmp_path):
    """The ranks meet on loopback, and no library calls home."""
    monkeypatch.chdir(tmp_path)
    settings = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    settings |= {"MLFLOW_DISABLE_TELEMETRY": "true", "HF_HUB_DISABLE_TELEMETRY": "1"}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
