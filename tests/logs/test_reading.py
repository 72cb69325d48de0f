import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfoml_torch.core.labels import as_cell, from_cell, in_natural_order
from mfoml_torch.logs import table
from mfoml_torch.logs.trajectories import Trajectories

HEADER = ["episode", "step", "agent", "state", "action", "reward"]
ROWS = [
    ["a", "0", "1", "café", "NA", "0.5"],
    ["a", "0", "2", "007", "go", "-1.25"],
    ["a", "1", "1", "007", "go", "1e-3"],
    ["a", "1", "2", "café", "NA", "2000"],
]


def text(rows=ROWS, header=HEADER, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in [header, *rows])


def changed(column, change):
    return [[change(cell) if i == HEADER.index(column) else cell for i, cell in enumerate(row)] for row in ROWS]


@pytest.fixture
def read(tmp_path):
    def run(source, columns=None, encoding=None, decimal=None):
        if isinstance(source, str | bytes):
            (path := tmp_path / "log.csv").write_bytes(source.encode() if isinstance(source, str) else source)
            source = path
        return Trajectories.of(table.read_table(source, columns, encoding, decimal))

    return run


def assert_clean(data):
    assert (data.state_names, data.action_names) == (["007", "café"], ["go", "NA"])
    assert (data.states.tolist(), data.actions.tolist()) == ([[1, 0], [0, 1]], [[1, 0], [0, 1]])
    assert data.rewards.tolist() == [[0.5, 0.001], [-1.25, 2000]]


VARIANTS = {
    "clean": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "decomposed letters": text().replace("é", "e\u0301", 1),
    "semicolons and decimal commas": text(changed("reward", lambda x: x.replace(".", ",")), separator=";"),
    "quoted decimal commas": text(changed("reward", lambda x: f'"{x.replace(".", ",")}"')),
    "thousands marks": text(separator="\t").replace("2000", "2,000.00"),
    "typeset minus": text().replace("-1.25", "−1.25"),
    "old Mac line ends": text(end="\r"),
    "Windows line ends": text(end="\r\n"),
    "no last line end": text().strip(),
    "letter case and padding": text(header=[f" {name.upper()} " for name in HEADER], separator=" , "),
    "columns in reverse": text([row[::-1] for row in ROWS], HEADER[::-1]),
    "extra columns": text([["9", *row, '"two\nlines"'] for row in ROWS], ["", *HEADER, "note"]),
    "a separator after each row": text([[*row, ""] for row in ROWS]),
    "a title": 'sep=,\nThe "big test, of step and reward\n\n' + text(),
    "empty rows": text([[], *ROWS[:2], [""] * 6, ["  "], *ROWS[2:], []]),
    "rows in any order": text(random.Random(0).sample(ROWS, 4)),
    "steps from 1": text(changed("step", lambda x: f"{int(x) + 1}.0")),
}


@pytest.mark.parametrize("chunk_cells", [7, 2**21])
@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, name, chunk_cells, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK_CELLS", chunk_cells)
    assert_clean(read(VARIANTS[name]))


def test_a_code_page_is_read_with_a_warning_or_as_given(read):
    with pytest.warns(UserWarning, match="line 2: is not UTF-8.*Windows-1252"):
        assert_clean(read(text().encode("cp1252")))
    assert read(text().replace("café", "кафе").encode("cp1251"), encoding="cp1251").state_names[1] == "кафе"


def test_a_data_frame_with_other_names_and_an_index_reads_the_same(read):
    frame = pd.DataFrame(ROWS, columns=[*HEADER[:3], "Place", *HEADER[4:]]).astype({"step": float, "reward": float})
    assert_clean(read(frame.astype({"action": "category"}).set_index("agent"), {"state": "place"}))
    frame.loc[2, "reward"] = np.nan
    with pytest.raises(ValueError, match="row 2: the reward is empty"):
        read(frame, {"state": "place"})


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (text(ROWS[:3]), "line 3: agent '2' in episode 'a' is missing step 1"),
        (text(ROWS[1:]), "line 3: agent '1' in episode 'a' is missing step 0"),
        (text(changed("step", lambda x: str(2 * int(x)))), "line 2: .* is missing step 1"),
        ("title\n" + text([*ROWS, [], ROWS[1]]), "line 8: .*duplicate row for step 0, after .*line 4"),
        (text().replace("1e-3", ""), "line 4: the reward is empty"),
        (text().replace("1e-3", "nan"), "line 4: the reward 'nan' is no finite number"),
        (text().replace("1e-3", "1_0"), "line 4: the reward '1_0'"),
        (text().replace("go", '"g\no"', 1).replace("1e-3", "5%"), "line 5: the reward '5%'"),
        (text().replace("1e-3", "0,001"), "line 4: has 7 cells, and the header 6"),
        (text().replace("0.5", "0,5,5"), "line 2: has 8 cells"),
        (text(separator=";").replace("0.5", "0,5"), "line 3: the reward '-1.25' has another decimal mark"),
        (text(changed("reward", lambda _: "1,250"), separator="\t"), "line 2: .*decimal mark or a thousands mark"),
        (text().replace("007,go,1e", ",go,1e"), "line 4: the state is empty"),
        (text().replace("go,1e", '"go,1e'), "line 4: a quote is opened"),
        (text(changed("step", lambda x: x + ".5")), "line 2: the step '0.5' is no whole number"),
        (text(changed("step", lambda x: "201" + x)), "line 2: the earliest step is 2010"),
        (text(changed("step", lambda x: x + "00000")), "line 4: step 100000 is beyond the limit"),
        (text().replace("agent", "who"), "line 1: has no column 'agent'"),
        (text([[*row, "x"] for row in ROWS], [*HEADER, "State"]), "two columns named 'state'"),
        (text([]), "no rows"),
        ("\n", "is empty"),
        (b"PK\x03\x04", "a spreadsheet"),
        (text().encode().replace("é".encode(), b"\xe9", 1), "line 2: is not UTF-8"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named_with_its_line(read, source, message):
    with pytest.raises(ValueError, match=message):
        read(source)


def test_a_data_frames_own_types_become_plain_labels_and_numbers(read):
    columns = {"state": [[0, 1], [1, 1]], "action": np.float32([0.1, 2]), "reward": [True, False]}
    data = read(pd.DataFrame({"episode": 0, "step": 0, "agent": [0, 1], **columns}))
    assert (data.state_names, data.action_names, data.rewards.tolist()) == (
        ["[0, 1]", "[1, 1]"],
        ["0.1", "2"],
        [[1], [0]],
    )


def test_the_decimal_mark_can_be_given(read):
    source = text(changed("reward", lambda _: "1,250"), separator="\t")
    assert [read(source, decimal=mark).rewards[0, 0] for mark in ",."] == [1.25, 1250]


def test_labels_that_differ_only_in_case_draw_a_warning(read):
    with pytest.warns(UserWarning, match="'Go' and 'go' count as two actions"):
        read(text().replace("go", "Go", 1))


def test_what_is_past_a_limit_is_refused(read, tmp_path):
    with (huge := Path(tmp_path, "huge.csv")).open("wb") as file:
        file.truncate(table.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="above the limit of 2 GiB"):
        read(huge)
    with pytest.raises(ValueError, match=r"2,000 states, 2,000 actions.*fewer bins"):
        read(text([["0", "0", str(i), f"s{i}", f"a{i}", "0"] for i in range(2000)]))


@given(st.text("='+-@ 1.a", min_size=1).map(str.strip))
def test_a_label_survives_being_made_safe_for_a_spreadsheet(label):
    assert from_cell(as_cell(label)) == label
    assert not as_cell(label).startswith(("=", "@"))


def test_labels_are_ordered_as_people_count():
    ordered = ["-2", "-1", "0.5", "9", "10", "room 2", "Room 10"]
    assert in_natural_order(ordered[::-1]) == ordered
