import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings
from sionna.phy import config

from sionna_ddsp.backend import ops

HAS_GPU = ops.NAME == "torch" and "cuda:0" in config.available_devices

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run one_framework tests on TensorFlow too")


def pytest_configure(config):
    config.addinivalue_line("markers", "gpu: needs PyTorch on CUDA, and is skipped without it")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("gpu") and not HAS_GPU:
            item.add_marker(pytest.mark.skip(reason="needs PyTorch on CUDA"))
    if ops.NAME == "tensorflow" and not config.getoption("--all"):
        for item in items:
            if item.get_closest_marker("one_framework"):
                item.add_marker(pytest.mark.skip(reason="runs on PyTorch, or with --all"))


def _run_eagerly(eager):
    if ops.NAME == "tensorflow":
        import tensorflow as tf

        tf.config.run_functions_eagerly(eager)


@pytest.fixture(autouse=True)
def _fresh_sionna():
    """On tiny grids, compiling takes longer than the test."""
    if ops.NAME == "torch":
        config.device = "cpu"  # Sionna prefers a GPU, and only tests marked `gpu` expect one
    config.seed = 1
    config.precision = "single"
    _run_eagerly(True)


@pytest.fixture
def compiled(_fresh_sionna):
    """Layers compile themselves, as they do for users."""
    _run_eagerly(False)
