import ast
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mfoml_torch as mf
from mfoml_torch.continuous import deviation
from mfoml_torch.game.game import shape_by_step
from tests.choices.examples import bus_log

ROOT = Path(__file__).parents[1]
# No environment has all of these. Between them, the two that CI makes run every example but that of Stable-Baselines3.
PEERS = ("mfglib", "pyspiel", "pettingzoo", "gymnasium", "stable_baselines3")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}
EXAMPLES = {page: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for page, text in TEXTS.items()}
# These train for a minute. They take only a few steps, unless their pictures are to be redrawn.
LONG = () if os.environ.get("MFOML_FULL_EXAMPLES") else ("docs/continuous.md", "docs/tutorials/real_states.md")


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = [
        block for block in EXAMPLES[page] if all(importlib.util.find_spec(name) for name in PEERS if name in block)
    ]
    assert blocks
    if page in LONG:
        short = "max_epochs=2, limit_train_batches=6, log_every_n_steps=1"
        blocks = [block.replace("max_epochs=20", short) for block in blocks]
        for name in ("_STEPS", "_ROUNDS", "_FITS", "_ASCENTS"):
            monkeypatch.setattr(deviation, name, 2)
    Path("group_4.csv").write_text(bus_log())  # in place of the real file
    exec(compile("\n".join(blocks), page, "exec"), {"__name__": "example"})
    if "tutorials" in page:
        shown = re.findall(r"!\[.*?\]\(.*/(.*?)\)", TEXTS[page])
        assert {path.name for path in tmp_path.glob("*.png")} == set(shown) != set()


def test_the_manuals_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^:)#]+)[)#]", page.read_text())]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_imports_run_in_the_order_of_the_architecture_page():
    order = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", TEXTS["docs/architecture.md"], re.MULTILINE)
    for path in (ROOT / "mfoml_torch").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if not layer.startswith("__") else ():
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names]
                imported = [order.index(name[1]) for name in names if name[0] == "mfoml_torch"]
                assert max(imported, default=0) <= order.index(layer), f"{path}:{node.lineno}"


def test_the_architecture_page_names_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", TEXTS["docs/architecture.md"])
    assert named
    assert [name for name in named if not (ROOT / "mfoml_torch" / name).exists()] == []


def test_importing_and_solving_load_nothing_heavy_and_change_no_global_state():
    program = """
import sys, torch
state = lambda: (torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads())
before = state()
import mfoml_torch as mf
mf.solve(mf.games.random_linear())
assert state() == before
print(*{"lightning", "matplotlib", "pandas", "qpth", "optuna", "pettingzoo", "gymnasium"} & set(sys.modules), end="")
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout == b""


def test_every_public_name_is_documented():
    assert [name for name in mf.__all__ if not getattr(mf, name).__doc__] == []


def test_the_reference_lists_each_public_name_once():
    assert sorted(re.findall(r"`mf\.([\w.]+)`", TEXTS["docs/reference.md"])) == sorted(mf.__all__)


def sizes_of(game):
    return shape_by_step(game) if isinstance(game, mf.Game) else (game.horizon, game.state_size, len(game.action_low))


def test_the_gallery_lists_each_game_with_its_size():
    listed = re.findall(r"^\| \[`(\w+)`\]\S+ \| (.*?) \|", TEXTS["docs/gallery.md"], re.MULTILINE)
    sizes = {name: " × ".join(f"{n:,}" for n in sizes_of(getattr(mf.games, name)())) for name in mf.games.__all__}
    assert sorted(listed) == sorted(sizes.items())
