"""The kernel's cache on a disk that fails."""

import errno
import runpy

import pytest
from numba.core import caching

SOURCE = """
from torchstap.solvers.jie_adm.cpu.caching import cached

@cached
def answer():
    return {}
"""


@pytest.fixture
def start(tmp_path):
    """What a new process would find in a file with this answer."""

    def load(answer):
        path = tmp_path / "source.py"
        if not path.exists() or path.read_text() != SOURCE.format(answer):
            path.write_text(SOURCE.format(answer))
        return runpy.run_path(str(path), run_name=__name__)["answer"]

    return load


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("failing", ["_save_index", "_save_data"])
def test_a_full_disk_is_no_error_and_leaves_no_stale_code(start, failing, monkeypatch):
    assert start(1)() == 1
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, failing, full)
        assert start(22)() == 22
    assert start(22)() == 22


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_file_that_was_cut_short_is_written_again(start, ending, kept, tmp_path):
    start(1)()
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:kept])
    first, second = start(1), start(1)
    assert first() == second() == 1 and second.stats.cache_hits and not first.stats.cache_hits
