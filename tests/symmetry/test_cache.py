"""The coefficients on disk."""

import io
import pickle
import subprocess
import sys
from hashlib import sha256

import numpy as np
import pytest

from xnrg._progress import watching_tables
from xnrg._symmetry.lie.algebra import unitary
from xnrg._symmetry.lie.recoupling import clebsch_gordan
from xnrg._symmetry.lie.representations import _elements

SU3, OCTET = unitary(3), (1, 1)
RUN = """
import warnings, xnrg
warnings.simplefilter("ignore")
model = xnrg.su_anderson(-0.3, 0.4, 0.2, flavours=3)
print(repr(xnrg.solve(model, N=3, keep=200, {}).ground_energy[-1].item()))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XNRG_CACHE", str(tmp_path))
    return tmp_path


def files_in(folder):
    return sorted(folder.glob("groups-*/*/*"))


def tables_made(call):
    made = []
    with watching_tables(made.append):
        return call(), made


def test_a_table_is_made_once(folder):
    first, made = tables_made(lambda: _elements(SU3, OCTET))
    assert made == ["SU(3)"] and len(files_in(folder)) == 1
    again, made = tables_made(lambda: _elements(SU3, OCTET))
    assert not made and np.array_equal(first, again)


def pickled(content):
    """With a right checksum, so that only the reader stands between it and its code."""
    np.save(buffer := io.BytesIO(), np.array([print]), allow_pickle=True)
    key = repr(("_elements", (SU3, OCTET), {})).encode()
    assert sha256(key + content[32:]).digest() == content[:32]
    return sha256(key + buffer.getvalue()).digest() + buffer.getvalue()


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: b"",
        lambda x: x[:-8],
        lambda x: x[:-3] + bytes([x[-3] ^ 1]) + x[-2:],
        lambda x: x.replace(b"\n", b"\r\n"),
        lambda x: pickle.dumps([1.0]),
        pickled,
    ],
    ids=["empty", "short", "one bit", "as text", "pickle", "pickled array"],
)
def test_a_damaged_table_is_made_again(folder, damage):
    want = _elements(SU3, OCTET)
    (path,) = files_in(folder)
    path.write_bytes(damage(whole := path.read_bytes()))
    assert np.array_equal(_elements(SU3, OCTET), want) and path.read_bytes() == whole


def test_a_table_under_another_name_is_not_taken(folder):
    want = clebsch_gordan(SU3, OCTET, OCTET, OCTET)
    before = files_in(folder)
    clebsch_gordan(SU3, OCTET, OCTET, (0, 0))
    other = next(path for path in files_in(folder) if path not in before)
    for path in before:
        path.write_bytes(other.read_bytes())
    assert np.array_equal(clebsch_gordan(SU3, OCTET, OCTET, OCTET), want)


def test_a_folder_that_cannot_be_written_costs_time_alone(folder, monkeypatch):
    want = _elements(SU3, OCTET)
    (folder / "file").touch()
    monkeypatch.setenv("XNRG_CACHE", str(folder / "file" / "below"))
    assert np.array_equal(_elements(SU3, OCTET), want)


@pytest.mark.slow
def test_processes_fill_it_at_once_and_show_a_bar(folder, monkeypatch):
    def start(options):
        command = [sys.executable, "-c", RUN.format(options)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    monkeypatch.setenv("XNRG_COMPILED", "0")
    cold = [x.communicate() for x in [start("progress=True") for _ in range(3)]]
    assert any("coefficients of SU(3)" in shown for _, shown in cold)
    assert not [path for path in files_in(folder) if path.suffix]
    warm, shown = start("progress=True").communicate()
    assert "coefficients" not in shown
    plain = float(start("symmetry='channel_charge'").communicate()[0])
    for energy in (warm, *(energy for energy, _ in cold)):
        assert float(energy) == pytest.approx(plain, abs=1e-12)
