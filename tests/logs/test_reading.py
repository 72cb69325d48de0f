import bz2
import gzip
import io
import lzma
import random
import re
import tarfile
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfoml_torch.data.logs.columns import Roles
from mfoml_torch.data.logs.table import read_table
from mfoml_torch.data.logs.trajectories import Trajectories
from mfoml_torch.game.labels import as_cell, from_cell, in_natural_order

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


def zipped(*contents, names=("log.csv", "__MACOSX/._log.csv")):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in zip(names, contents, strict=False):
            archive.writestr(name, content)
    return file.getvalue()


def tarred(content, name="log.csv"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo(name)).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def workbook(**sheets):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def followed(source, columns=None, encoding=None, decimal=None):
    return Trajectories.of(read_table(source, Roles.checked(columns, HEADER[1:], HEADER[:1]), encoding, decimal))


@pytest.fixture
def read(tmp_path):
    def run(source, *arguments, name="log.csv", **options):
        if isinstance(source, str | bytes):
            (path := tmp_path / name).write_bytes(source.encode() if isinstance(source, str) else source)
            source = path
        return followed(source, *arguments, **options)

    return run


def assert_clean(data):
    assert (data.state_names, data.action_names) == (["007", "café"], ["go", "NA"])
    assert (data.states.tolist(), data.actions.tolist()) == ([1, 0, 0, 1], [1, 0, 0, 1])
    assert (data.next_states.tolist(), data.rewards.tolist()) == ([0, 1, -1, -1], [0.5, -1.25, 0.001, 2000])


LONG = "x" * 130_000
VARIANTS = {
    "clean": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "decomposed letters": text().replace("é", "e\u0301", 1),
    "semicolons and decimal commas": text(changed("reward", lambda x: x.replace(".", ",")), separator=";"),
    "quoted decimal commas": text(changed("reward", lambda x: f'"{x.replace(".", ",")}"')),
    "spaces around quotes": text([[f'"{x}"' for x in row] for row in ROWS], separator=" , ", end=" \n"),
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
    "a header with line breaks": text([["", *row, ""] for row in ROWS], ['"a\nb"', *HEADER, '"c\r\n\nd"']),
    "long cells": text([[*row, LONG] for row in ROWS], [*HEADER, "note"]),
    "the replacement character": text([[*row, "\ufffd"] for row in ROWS], [*HEADER, "note"]),
    "no episodes": text([row[1:] for row in ROWS], HEADER[1:]),
    "an agent as a float": text().replace("a,1,1,", "a,1.0,1.0,"),
    "log.csv.gz": gzip.compress(text().encode("utf-16"), mtime=0),
    "log.BZ2": bz2.compress(text().encode()),
    "log.txt.xz": lzma.compress(text().encode()),
    "log.zip": zipped(text(), "hidden"),
    "log.tar.gz": tarred(text().encode()),
    "log.tgz": tarred(text().encode()),
    "steps from 1": text(changed("step", lambda x: f"{int(x) + 1}.0")),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, name):
    assert_clean(read(VARIANTS[name], name=name if name.startswith("log.") else "log.csv"))


@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("café", "cp1252"),
        ("łódź", "cp1250"),
        ("кафе", "cp1251"),
        ("喫茶", "cp932"),
        ("咖啡", "gbk"),
        ("é", "mac_roman"),
    ],
)
def test_a_code_page_is_refused_and_the_encoding_that_shows_the_right_word_reads_it(read, word, page):
    source = text().replace("café", word).encode(page)
    with pytest.raises(ValueError, match="line 2: is not UTF-8") as refusal:
        read(source)
    offers = dict(re.findall(r"'(\S+)' with encoding='(\w+)'", str(refusal.value)))
    assert read(source, encoding=offers[word]).state_names == ["007", word]


def test_an_unknown_encoding_is_refused(read):
    with pytest.raises(ValueError, match="encoding: expected the name of one"):
        read(text(), encoding="ansi 1252")


def test_a_data_frame_with_other_names_and_an_index_reads_the_same(read):
    frame = pd.DataFrame(ROWS, columns=[*HEADER[:3], "Place", *HEADER[4:]]).astype({"step": float, "reward": float})
    assert_clean(read(frame.astype({"action": "category"}).set_index("agent"), {"state": "place"}))
    frame.loc[2, "reward"] = np.nan
    with pytest.raises(ValueError, match="row 2: the reward is empty"):
        read(frame, {"state": "place"})


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (text(ROWS[::3]), "no agent is seen at two successive steps"),
        (text([row[1:] for row in ROWS * 2], HEADER[1:]), "line 6: agent '1' has a duplicate.*If the log has episodes"),
        (text().replace("007", LONG, 1).replace("1e-3", "x"), "line 4: the reward 'x'"),
        (text().replace("007", LONG, 1).replace("2000", "2,0"), "line 5: has more cells"),
        (text(header=[*HEADER[:5], '"reward\n"']).replace("1e-3", "x"), "line 5: the reward 'x'"),
        (text().replace("café", "\ufffd", 1).encode().replace("é".encode(), b"\xe9"), "line 5: is not UTF-8"),
        (text().replace("1e-3", "\0"), "line 4: .*holds a NUL"),
        (gzip.compress(text().encode(), mtime=0), r"no text.*must end as usual.*\.gz"),
        (text().replace("reward", "note"), "no column 'reward'.*read_counts"),
        (text(changed("step", lambda x: str(2 * int(x)))), "line 4: the step '2' follows a missing step"),
        ("title\n" + text([*ROWS, [], ROWS[1]]), "line 8: .*duplicate row for step 0, after .*line 4"),
        (text().replace("1e-3", ""), "line 4: the reward is empty"),
        (text().replace("1e-3", "nan"), "line 4: the reward 'nan' is no finite number"),
        (text().replace("1e-3", "1_0"), "line 4: the reward '1_0'"),
        (text().replace("go", '"g\no"', 1).replace("1e-3", "5%"), "line 5: the reward '5%'"),
        (text().replace("1e-3", "0,001"), "line 4: has more cells than the header"),
        (text().replace("0.5", "0,5,5"), "line 2: has more cells"),
        (text().replace("go", '"g\no"', 1).replace("2000", "2,0,0"), "line 6: has more cells"),
        (text().replace("café", '"café', 1), "line 2: a quote is opened"),
        (text().replace("café", '"café'), "line 2: a quote is opened"),  # the second would close the first
        (text().replace("007", 2 * LONG, 1), "line 3: .*a cell is too long"),
        (text(separator=";").replace("0.5", "0,5"), "line 3: the reward '-1.25' has another decimal mark"),
        (text(changed("reward", lambda _: "1,250"), separator="\t"), "line 2: .*decimal mark or a thousands mark"),
        (text(changed("reward", lambda x: "980" if x == "2000" else "1.250"), separator="\t"), "line 2: .*thousands"),
        (text().replace("007,go,1e", ",go,1e"), "line 4: the state is empty"),
        (text().replace("go,1e", '"go,1e'), "line 4: a quote is opened"),
        (text(changed("step", lambda x: x + ".5")), "line 2: the step '0.5' is no whole number"),
        (text(changed("step", lambda x: "5" + x)), "line 2: the step '50' is the earliest"),
        (text(changed("step", lambda x: x + "0000")), "line 4: the step '10000' is beyond the limit"),
        (text().replace("agent", "who"), "line 1: has no column 'agent'"),
        (text([[*row, "x"] for row in ROWS], [*HEADER, "State"]), "two columns named 'state'"),
        (text([*ROWS, ["Total", "", "", "", "", "7"]]), "line 6: the step is empty. Drop rows of totals"),
        (text([]), "no rows"),
        ("\n", "is empty"),
        (text().encode().replace("é".encode(), b"\xe9", 1), "line 2: is not UTF-8"),
    ],
    ids=lambda x: x if isinstance(x, str) and "\n" not in x else "",
)
def test_what_is_ambiguous_or_broken_is_named_with_its_line(read, source, message):
    with pytest.raises(ValueError, match=message):
        read(source)


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("log.gz", gzip.compress(text().replace("1e-3", "x").encode()), "line 4: the reward 'x'"),
        ("log.gz", gzip.compress(text().encode())[:-9], "is damaged"),
        ("log.zip", zipped(text(), text(), names="ab"), "holds 2 files"),
        *((f"log.{x}", text(), "not of the kind that its name says") for x in ("zip", "xz", "tar")),
    ],
    ids=lambda x: x if isinstance(x, str) and "\n" not in x else "",
)
def test_a_file_that_cannot_be_unpacked_is_named(read, name, source, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(source, name=name)


def test_a_workbook_is_read_from_the_one_sheet_that_holds_a_log(read):
    read = partial(read, name="log.xlsx")
    typed = [[e, int(t), float(i), s, a, float(r)] for e, t, i, s, a, r in ROWS]
    typed[0][-1] = "0,5"  # text among numbers
    rows = [["A title"], [], [None, *HEADER], *([None, *row] for row in typed)]
    assert_clean(read(workbook(notes=[["state", "means a place"]], play=rows)))
    with pytest.raises(ValueError, match="sheet 'play', row 9: the agent is empty"):
        read(workbook(play=[*rows, [], [None, "a", 2]]))
    with pytest.raises(ValueError, match="'May' and 'June' both hold a log"):
        read(workbook(May=rows, June=rows))
    assert_clean(read(zipped(workbook(play=rows), names=["folder/log.xlsx"]), name="log.zip"))
    assert_clean(read(tarred(workbook(play=rows), "log.xlsx"), name="log.tar.gz"))
    with pytest.raises(ValueError, match="is damaged"):
        read(zipped("<broken", names=["xl/workbook.xml"]))


@pytest.mark.parametrize(("name", "writer"), [("log.ods", "odf"), ("log.XLSM", "openpyxl")])
def test_other_workbooks_are_read(read, name, writer):
    for module in ("python_calamine", writer):
        pytest.importorskip(module)
    pd.DataFrame(ROWS, columns=HEADER).astype({"reward": float}).to_excel(file := io.BytesIO(), engine=writer)
    assert_clean(read(file.getvalue(), name=name))


def test_a_parquet_file_is_read_with_its_index_and_its_types(read):
    read = partial(read, name="log.parquet")
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(ROWS, columns=HEADER).astype({"step": int, "reward": float, "action": "category"})
    assert_clean(read(frame.set_index(["agent", "step"]).to_parquet(), decimal=","))
    assert_clean(read(frame.to_parquet(compression="gzip"), name="log.parquet.gzip"))
    assert read(frame.assign(state=[[0, 1]] * 4).to_parquet()).state_names == ["[0 1]"]
    with pytest.raises(ValueError, match="row 3: the state is empty"):
        read(frame.assign(state=["a", "b", None, "a"]).to_parquet())
    with pytest.raises(ValueError, match="is damaged"):
        read(frame.to_parquet()[:-20])


def with_states(*states, separator=","):
    return text([["0", "0", str(i), x, "go", "0"] for i, x in enumerate(states)], separator=separator)


@pytest.mark.parametrize(
    ("source", "names", "states"),
    [
        (with_states("1.0", "1", "+1", "0.50", ".5", "1e3", "1000"), [".5", "1", "1e3"], [1, 1, 1, 0, 0, 2, 2]),
        (with_states("1.0", "2.0"), ["1.0", "2.0"], [0, 1]),
        (with_states("2", "2,0", "2,5", separator=";"), ["2", "2,5"], [0, 0, 1]),
        (with_states("1,1", "1,10", separator=";"), ["1,1", "1,10"], [0, 1]),
        (with_states(f"{2**53}.0", f"{2**53 + 1}"), [f"{2**53}.0", f"{2**53 + 1}"], [0, 1]),
    ],
)
def test_a_number_is_one_label_however_it_is_spelt(read, source, names, states):
    data = read(source)
    assert (data.state_names, data.states.tolist()) == (names, states)


@pytest.mark.parametrize("states", [("007", "7"), ("1", "1.0", "home"), ("1", "1.000")])
def test_labels_that_may_be_one_number_stay_apart(read, states):
    assert read(with_states(*states, separator=";")).state_names == list(states)


def test_agents_1_1_and_1_10_are_two(read):
    assert read(text(changed("agent", {"1": "1.1", "2": "1.10"}.get))).sizes.tolist() == [[2, 2]]


def test_a_state_may_span_columns(read):
    cells = {"x": ["10", "2.0", "2", "a, b", "a"], "y": ["n", "n", "n", "c", "b, c"]}
    frame = pd.DataFrame({"step": 0, "agent": range(5), "action": 0, "reward": 0, **cells})
    data = read(frame[:3], {"state": ["X", "y"]})
    assert (data.state_names, data.states.tolist()) == (["(2, n)", "(10, n)"], [1, 0, 0])
    assert len(set(read(frame[3:], {"state": ["x", "y"]}).state_names)) == 2


@given(st.dictionaries(st.tuples(*[st.integers(0, 2)] * 3), st.integers(0, 3)), st.randoms())
def test_flows_are_of_those_who_are_there_and_moves_of_those_who_stay(places, rng):
    places |= {(episode, t, 9): t for episode in range(3) for t in range(3 - episode)} | {(0, 0, 8): 3}
    rows = rng.sample([(*key, state, 0, 1 + state) for key, state in places.items()], len(places))
    data = followed(pd.DataFrame(rows, columns=HEADER))
    for episode in range(3):
        ((seen, moves),) = data.experiences(np.array([episode]))
        for t in range(3):
            there = {agent: state for (e, step, agent), state in places.items() if (e, step) == (episode, t)}
            counts = np.bincount(list(there.values()), minlength=4) if there else np.zeros(4)
            assert seen.flow[0, t, :, 0].tolist() == pytest.approx(counts / max(len(there), 1))
            assert seen.reward_sum[0, t].sum() == counts @ [1, 2, 3, 4]
            true = [
                (x, places[episode, t + 1, agent]) for agent, x in there.items() if (episode, t + 1, agent) in places
            ]
            found = (x[0, t][moves.count[0, t] > 0].tolist() for x in (moves.pair, moves.next_state))
            assert sorted(zip(*found, strict=True)) == sorted(true)


def test_a_data_frames_own_types_become_plain_labels_and_numbers(read):
    columns = {"state": [[0, 1], [1, 1]], "action": np.float32([0.1, 2]), "reward": [True, False]}
    data = read(pd.DataFrame({"episode": 0, "step": 0, "agent": [0, 1], **columns}))
    assert (data.state_names, data.action_names, data.rewards.tolist()) == (
        ["[0, 1]", "[1, 1]"],
        ["0.1", "2"],
        [1, 0],
    )


def test_the_decimal_mark_can_be_given(read):
    source = text(changed("reward", lambda _: "1,250"), separator="\t")
    assert [read(source, decimal=mark).rewards[0] for mark in ",."] == [1.25, 1250]


def test_too_many_states_and_actions_are_refused(read):
    with pytest.raises(ValueError, match=r"2,000 states, 2,000 actions.*fewer bins"):
        read(text([["0", "0", str(i), f"s{i}", f"a{i}", "0"] for i in range(2000)]))


@given(st.text("='+-@ 1.a", min_size=1).map(str.strip))
def test_a_label_survives_being_made_safe_for_a_spreadsheet(label):
    assert from_cell(as_cell(label)) == label
    assert not as_cell(label).startswith(("=", "@"))


def test_labels_are_ordered_as_people_count():
    ordered = ["-2", "-1", "0.5", "9", "10", "room 2", "Room 10"]
    assert in_natural_order(ordered[::-1]) == ordered
