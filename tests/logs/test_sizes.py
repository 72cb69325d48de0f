import gzip
import zipfile

import pandas as pd
import pytest

import mfoml_torch as mf

HEADER = b"step,agent,state,action,reward\n"


@pytest.mark.parametrize(("name", "limit"), [("log.csv", "2 GiB"), ("log.zip", "2 GiB"), ("log.xlsx", "0.5 GiB")])
def test_a_file_that_declares_too_many_bytes_is_refused_unread(tmp_path, name, limit):
    if name == "log.xlsx":
        pytest.importorskip("python_calamine")
    if name == "log.csv":
        with (tmp_path / name).open("wb") as file:
            file.truncate(2**31 + 1)
    else:
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("log", HEADER)
            archive.getinfo("log").file_size = 2**31 + 1
    with pytest.raises(ValueError, match=f"above the limit of {limit}"):
        mf.estimate(tmp_path / name)


def test_a_stream_is_measured_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr("mfoml_torch.data.logs.sheets._MAX_BYTES", 2**20)
    (tmp_path / "log.gz").write_bytes(gzip.compress(HEADER + b"broken\n" * 2**18))
    with pytest.raises(ValueError, match="unpacked, it is above the limit"):
        mf.estimate(tmp_path / "log.gz")


def test_an_endless_line_is_refused(tmp_path):
    (tmp_path / "log.gz").write_bytes(gzip.compress(HEADER) + gzip.compress(b"a" * 2**20) * 128)
    with pytest.raises(ValueError, match="line 2: is above the limit of 16,777,216 characters"):
        mf.estimate(tmp_path / "log.gz")


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_too_many_rows_are_refused(tmp_path, monkeypatch, kind):
    if kind == "parquet":
        pytest.importorskip("pyarrow")
    monkeypatch.setattr("mfoml_torch.data.logs.columns.MAX_ROWS", 2)
    getattr(pd.DataFrame({"state": [0] * 3, "action": 0}), f"to_{kind}")(tmp_path / f"log.{kind}")
    with pytest.raises(ValueError, match="has 3 rows or more, above the limit of 2"):
        mf.read_counts(tmp_path / f"log.{kind}", mf.games.bus_engines(3))
