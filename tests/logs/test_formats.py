"""What Excel, Arrow and NumPy really write."""

import csv
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.data.logs.columns import Roles
from mfoml_torch.data.logs.table import read_table

HEADER, ROWS = ["step", "state", "action"], [[0, 1, 0], [1, 0, 1], [2, 1, 1]]
FRAME = pd.DataFrame(ROWS, columns=HEADER)


def cells(log):
    return mf.read_counts(log, mf.games.sis(horizon=3)).nonzero().tolist()


def states(*values):
    return read_table(pd.DataFrame({"state": pd.Series(values, dtype=object)}), Roles(["state"])).labels["state"]


@pytest.fixture
def workbook(tmp_path):
    pytest.importorskip("python_calamine")

    def write(rows, edits=(), step_format="General"):
        book = pytest.importorskip("openpyxl").Workbook()
        for row in [HEADER, *rows]:
            book.active.append(row)
            book.active.cell(book.active.max_row, 1).number_format = step_format
        book.save(tmp_path / "first.xlsx")
        with zipfile.ZipFile(tmp_path / "first.xlsx") as first, zipfile.ZipFile(tmp_path / "log.xlsx", "w") as edited:
            for name in first.namelist():
                content = first.read(name).replace(b"<v />", b"<v></v>")
                for old, new in edits:
                    content = content.replace(old, new)
                edited.writestr(name, content)
        return tmp_path / "log.xlsx"

    return write


@pytest.mark.parametrize("failure", ["#N/A", "#DIV/0!", "#REF!"])
def test_a_failed_formula_is_refused(workbook, failure):
    with pytest.raises(ValueError, match=f"row 3: the state '{failure}' is a formula that failed"):
        cells(workbook([ROWS[0], [1, failure, 1]]))
    with pytest.raises(ValueError, match=f"row 1: the state '{failure}' is a formula that failed"):
        states("#1", failure)


@pytest.mark.parametrize("edits", [[], [(b"<v></v>", b"<v>0</v>")]], ids=["no values", "all zero"])
def test_formulas_that_were_never_computed_are_refused(workbook, edits):
    with pytest.raises(ValueError, match="row 3: a formula has no saved value"):
        cells(workbook([ROWS[0], ["=A2+1", "=C2", "=B2"]], edits))


def test_a_row_of_formulas_that_were_never_computed_is_refused_in_an_xls_file(tmp_path):
    pytest.importorskip("python_calamine")
    xlwt = pytest.importorskip("xlwt")
    sheet = (book := xlwt.Workbook()).add_sheet("play")
    for (row, column), cell in np.ndenumerate(np.array([HEADER, *ROWS[:2]], dtype=object)):
        sheet.write(row, column, cell)
    book.save(tmp_path / "log.xls")
    assert cells(tmp_path / "log.xls") == ROWS[:2]
    for column, formula in enumerate(["A3+1", "B2", "C3"]):
        sheet.write(3, column, xlwt.Formula(formula))
    book.save(tmp_path / "log.xls")
    with pytest.raises(ValueError, match="row 4: a formula has no saved value"):
        cells(tmp_path / "log.xls")


def test_a_row_of_formulas_is_read_from_an_ods_file_only_if_they_were_computed(tmp_path):
    pytest.importorskip("python_calamine")
    table = pytest.importorskip("odf.table")

    def written(*values):
        with pd.ExcelWriter(tmp_path / "log.ods", engine="odf") as writer:
            FRAME[:2].to_excel(writer, index=False)
            writer.sheets["Sheet1"].addElement(row := table.TableRow())
            for formula, saved in zip(["[.A3]+1", "[.B2]", "[.C3]"], values, strict=True):
                row.addElement(table.TableCell(formula=f"of:={formula}", **saved))
        return tmp_path / "log.ods"

    assert cells(written(*({"valuetype": "float", "value": x} for x in ROWS[2]))) == ROWS
    with pytest.raises(ValueError, match="a formula has no saved value"):
        cells(written({}, {}, {}))


def test_formulas_with_values_or_in_other_columns_are_read(workbook):
    saved = [(b"C2</f><v></v>", b"C2</f><v>0</v>"), (b"B2</f><v></v>", b"B2</f><v>1</v>")]
    assert cells(workbook([ROWS[0], [1, "=C2", "=B2"], [*ROWS[2], "=A1"]], saved)) == ROWS


def test_a_strict_workbook_is_read(workbook):
    strict = [(b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml")]
    assert cells(workbook(ROWS, strict)) == ROWS


def test_a_merged_label_stands_for_its_rows_and_a_merged_count_does_not(tmp_path):
    pytest.importorskip("openpyxl")
    pytest.importorskip("python_calamine")
    frame = FRAME.assign(state=1, count=5)
    frame.set_index(["state", "step"]).to_excel(tmp_path / "log.xlsx")
    assert cells(tmp_path / "log.xlsx") == [[0, 1, 0], [1, 1, 1], [2, 1, 1]]
    frame.set_index(["count", "step"]).to_excel(tmp_path / "log.xlsx")
    with pytest.raises(ValueError, match="row 3: the count is empty"):
        cells(tmp_path / "log.xlsx")


@pytest.mark.parametrize("step_format", ["h:mm", "[h]:mm"])
def test_a_spreadsheets_times_go_on_past_midnight(workbook, step_format):
    assert cells(workbook([[(23 + t) / 24, *rest] for t, *rest in ROWS], step_format=step_format)) == ROWS


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_text_in_any_encoding(tmp_path, encoding):
    pytest.importorskip("pyarrow")
    FRAME.astype(str).to_parquet(tmp_path / "log.parquet", use_dictionary=False, column_encoding={"action": encoding})
    assert cells(tmp_path / "log.parquet") == ROWS


def test_parquet_with_a_range_for_an_index(tmp_path):
    pytest.importorskip("pyarrow")
    FRAME[["state", "action"]][::-1].rename_axis("Step").to_parquet(tmp_path / "log.parquet")
    assert cells(tmp_path / "log.parquet") == ROWS


def test_a_range_in_pandas_notes_is_not_trusted_once_arrow_has_dropped_rows(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = arrow.Table.from_pandas(FRAME[["state", "action"]].rename_axis("step"))
    parquet.write_table(table.slice(1), tmp_path / "log.parquet")
    with pytest.raises(ValueError, match="has no column 'step'"):
        cells(tmp_path / "log.parquet")


def test_parquet_periods_are_steps(tmp_path):
    pytest.importorskip("pyarrow")
    FRAME.assign(step=pd.period_range("2023Q4", periods=3, freq="Q")).to_parquet(tmp_path / "log.parquet")
    assert cells(tmp_path / "log.parquet") == ROWS


@pytest.mark.parametrize("first", [0, 1, 2022])
@pytest.mark.parametrize("form", ["%.18e", "%f", "%.3f", "%g"])
def test_whole_numbers_written_as_floats(tmp_path, form, first):
    np.savetxt(tmp_path / "log.csv", np.add(ROWS, [first, 0, 0]), form, ",", header=",".join(HEADER), comments="")
    assert cells(tmp_path / "log.csv") == ROWS


@pytest.mark.parametrize("kind", [np.array, np.float32, torch.tensor])
def test_arrays_keep_their_digits_whatever_the_print_options(kind):
    with np.printoptions(precision=1, threshold=1):
        assert states(*(kind([x, 2.25]) for x in (0.11, 0.12, 0.11))) == ["[0.11 2.25]", "[0.12 2.25]"]


@pytest.mark.parametrize("place", [tuple(np.array([1, 2])), np.array([1, 2]), "(np.int64(1), np.int64(2))"])
def test_coordinates_from_numpy(place):
    game = mf.games.crowd_motion()
    counts = mf.read_counts(pd.DataFrame({"step": 0, "action": 0, "state": [place]}), game)
    assert counts[0, :, 0].view(game.state_shape).nonzero().tolist() == [[1, 2]]


@pytest.mark.parametrize("name", ["a\r=1+1", "a\r\n=1+1", "a\n=1+1"])
def test_a_name_with_a_line_end_stays_one_cell_and_is_read_back(tmp_path, name):
    base = mf.games.sis(horizon=3)
    game = mf.Game(base.reward, base.transition, [1.0, 0.0], 3, 2, state_names=[name, "b"])
    mf.write_log(mf.Population(game, 2), tmp_path / "log.csv", torch.full(game.shape, 0.5))
    with (tmp_path / "log.csv").open(newline="") as file:
        assert [row["state"] for row in csv.DictReader(file)] == [name] * 6
    assert mf.read_counts(tmp_path / "log.csv", game)[:, 0].sum() == 6


@pytest.mark.parametrize("horizon", [10**7, 10**9])
def test_an_endless_episode_is_refused_before_it_is_played(tmp_path, horizon):
    game = mf.games.bus_engines(n=3)
    with pytest.raises(ValueError, match="limit"):
        mf.write_log(mf.Population(game, 1, horizon=horizon), tmp_path / "log.csv", torch.full(game.shape, 0.5))
    assert list(tmp_path.iterdir()) == []
