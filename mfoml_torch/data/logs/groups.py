"""The columns that divide a log's rows: populations, which a fitted game keeps apart, and shocks, which it cannot."""

import numpy as np

from mfoml_torch.data.logs.columns import option
from mfoml_torch.data.logs.table import Table

TO_POOL = f"To fit all agents as one population, pass {option('populations', False)}."


def refuse_shocks(table: Table, way_out: str) -> None:
    """Refuse a log in which a shock takes several values."""
    if len(labels := table.labels.get("shock", ())) > 1:
        raise ValueError(
            f"log: its column shock has {len(labels):,} values, and the game would have no shocks. {way_out} To pool "
            f"them, as if no agent saw the shock, pass {option('columns', {'shock': None})}."
        )


def check_populations(table: Table) -> None:
    """Refuse labels that are no populations: an agent keeps its own, and populations play together."""
    kinds, episodes = table.codes["population"], table.codes.get("episode", np.zeros(1)).astype(np.int64)
    agents = episodes * len(table.labels["agent"]) + table.codes["agent"]
    order = np.argsort(agents, kind="stable")
    same_agent, same_episode = np.diff(agents[order]) == 0, np.diff(agents[order] // len(table.labels["agent"])) == 0
    changes = np.diff(kinds[order]) != 0
    if (changes & same_agent).any():
        before, row = order[(changes & same_agent).argmax() :][:2]
        raise ValueError(
            f"{table.where(row)}: agent {table.label('agent', row)!r} changes its population from "
            f"{table.label('population', before)!r} to {table.label('population', row)!r}. If agents can change it, "
            f"make it a part of their state, with columns={{'state': ['state', 'population']}}. {TO_POOL}"
        )
    if not (changes & same_episode).any():
        raise ValueError(f"log: no episode has agents of two populations. Fit each by itself. {TO_POOL}")
