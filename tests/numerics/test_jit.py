import errno
import logging
import os
import runpy
from pathlib import Path

import numba
import pytest
from numba.core import caching

from bigenhance._numerics import jit


@pytest.fixture
def fresh(tmp_path, monkeypatch, caplog):
    """Gives a kernel as a new process has it: not compiled, and with its cache in ``tmp_path``."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit._Cache, "said", False)
    caplog.set_level(logging.INFO, "bigenhance")
    (tmp_path / "loop.py").write_text("def double(x):\n    return 2 * x\n")
    return lambda: jit.kernel(runpy.run_path(tmp_path / "loop.py", run_name=__name__)["double"])


def fail(number):
    def failing(*_):
        raise OSError(number, os.strerror(number))

    return failing


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT, errno.EROFS])
def test_a_cache_that_cannot_be_written_costs_one_notice(
    fresh, tmp_path, monkeypatch, caplog, number
):
    double = fresh()
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", fail(number))
    assert (double(2), double(1.5)) == (4, 3.0)
    [notice] = caplog.messages
    assert str(tmp_path / "cache") in notice
    assert os.strerror(number) in notice


def hollowed(data):
    """Zeros in the machine code, where they leave the pickle whole."""
    start = data.find(b"ELF") + 64 if b"ELF" in data else len(data) // 2
    return data[:start] + bytes(64) + data[start + 64 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda d: d[: len(d) // 2], lambda d: bytes(len(d)), hollowed])
def test_a_damaged_cache_file_is_made_again(fresh, tmp_path, suffix, damage):
    fresh()(2)
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        double = fresh()
        assert double(2) == 4
        assert double.stats.cache_hits.total() == hits


def test_a_failed_write_does_not_bring_old_code_back(fresh, tmp_path, monkeypatch):
    assert fresh()(2) == 4
    Path(tmp_path, "loop.py").write_text("def double(x):\n    return 20 * x\n")
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", fail(errno.ENOSPC))
    assert [fresh()(2), fresh()(2)] == [40, 40]
