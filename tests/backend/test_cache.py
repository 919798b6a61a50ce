"""The kernel's disk cache. A new wrapper stands for a new process."""

import errno

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from sionna_ddsp.kernels import launch

pytestmark = pytest.mark.one_framework


def double_in_place(x):
    x[0] *= 2


@pytest.fixture(autouse=True)
def cache_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def run_new_kernel():
    x = np.array([21.0])
    launch.compile_kernel(double_in_place)(x)
    return x[0]


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
@pytest.mark.parametrize("kept_share", [0, 0.5])
def test_a_truncated_cache_file_does_no_harm(cache_directory, suffix, kept_share):
    assert run_new_kernel() == 42
    (file,) = cache_directory.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept_share * file.stat().st_size)])
    assert run_new_kernel() == 42


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_cache_that_cannot_be_written_does_no_harm(code, monkeypatch):
    def refuse(*_):
        raise OSError(code, "refused")

    monkeypatch.setattr(IndexDataCacheFile, "save", refuse)
    assert run_new_kernel() == 42
