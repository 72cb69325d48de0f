"""Play in an environment, written as a log."""

import os
import re
from typing import Any

from mfoml_torch.engine import checks
from mfoml_torch.game.labels import as_cell
from mfoml_torch.game.master import PolicyLike
from mfoml_torch.simulation.environment import Environment
from mfoml_torch.simulation.playing import Play
from mfoml_torch.storage import files

# Other programs go by a file's ending. In these forms, pieces that are compressed one by one make a valid whole.
# Unless it is given none, gzip stores the name of the temporary file.
_COMPRESSIONS: dict[str, Any] = {".gz": {"method": "gzip", "filename": ""}, ".bz2": "bz2", ".xz": "xz"}
_OTHER_FORMS = re.compile(r"\.(zip|zst|tar|xls[xmb]?|ods|parquet|pq)(\.gz|\.bz2|\.xz)?$", re.IGNORECASE)


def write_log(
    env: Environment, path: str | os.PathLike[str], policy: PolicyLike, *, episodes: int | None = None, seed: int = 0
) -> None:
    """Play episodes, and write them to a new CSV file that `estimate` reads.

    It has the columns of `play`. A last column, simulated_with_seed, marks it as simulated.

    Args:
        env: A `Population`, or any object with the members of `Environment`.
        path: It must not exist yet. With the ending .gz, .bz2 or .xz, the file is compressed.
        policy: In the game's shape, or with a leading axis for several, which the episodes play in turn. Or a
            module `policy(t, mass, shock)`, which gets the agents' own shares of the states.
        episodes: By default one for each policy.
        seed: That of the play.
    """
    play = Play(env, policy)
    episodes = play.n_policies if episodes is None else checks.whole_number("episodes", episodes)
    seed, target = checks.as_seed("seed", seed), files.as_path(path)
    names = [[as_cell(x) for x in labels] for labels in (play.env.state_labels, play.env.action_labels)]
    # A cell is quoted only for the characters that end the lines.
    ending = "\r\n" if any("\r" in name for part in names for name in part) else "\n"
    if _OTHER_FORMS.search(target.name):
        raise ValueError(f"{path}: a log is written as CSV. End its name in .csv, .csv.gz, .csv.bz2 or .csv.xz.")
    if target.exists():
        raise FileExistsError(f"{path}: exists already. Remove it, or choose another name.")
    form = {"index": False, "lineterminator": ending, "compression": _COMPRESSIONS.get(target.suffix.lower())}
    with files.replacing(path) as file:
        for number, frame in enumerate(play.frames(episodes, seed, *names)):
            frame.assign(simulated_with_seed=seed).to_csv(file, header=number == 0, **form)
