"""The default solver beside MFGLib on ten games from the literature. Needs MFGLib, unless `--solvers` leaves it out.

Each run has a fresh process. A game's budget is 1,000 plain passes, or 15 s if that is more. Its mark is 1e-8 of the
uniform policy's exploitability, or 1e-5 above 500,000 unknowns. Every result is scored by the plain pass.

MFGLib runs with the settings in CHOSEN. `--search 1` finds them anew, by giving each of SEARCHED 1 s.

`--solvers release` sets whole solves of the `--coupled` games, whose transitions read the flow, beside the release's.
"""

import importlib.util
import signal
import statistics
import time
import timeit
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from operator import call
from typing import Any, NamedTuple, NoReturn

import mfoml_torch as mf
from benchmarks.large import graphon_by_populations
from benchmarks.measuring import built_in, processes, release, timing
from benchmarks.measuring.built_in import uniform
from benchmarks.peers.mfglib_dtype import OMI, dtype_for
from experiments import coupled_games, harness
from experiments.plain_pass import plain_exploitability

Setting = tuple[Any, ...]  # the name of a class in mfglib.alg, then its arguments

SEARCHED: list[Setting] = [
    *(("OnlineMirrorDescent", step) for step in (0.01, 0.1, 1, 10, 100, 1000)),
    *(("FictitiousPlay", damping) for damping in (0, 0.1, 0.5)),  # 0 stands for 1 / (step + 1)
    *(("PriorDescent", temperature, inner) for temperature in (0.01, 0.1, 1, 10) for inner in (1, 10)),
    *((OMI, step) for step in (0.001, 0.01, 0.1, 1)),
]
# One step of MFGLib on these outlasts a trial, so the search uses a coarser grid, and leaves out OMI, whose dense
# constraints would not fit at full size.
COARSE = {"congested_crowd": {"n": 10}, "nonlocal_aversion": {"n": 10}}
# What `--search 1` found. None: no method fits in memory.
CHOSEN: dict[str, Setting | None] = {
    "garnet": (OMI, 1),
    "graphon_sis": ("PriorDescent", 0.1, 10),
    "ad_auction": ("OnlineMirrorDescent", 10),
    "bottleneck": ("PriorDescent", 10, 1),
    "congested_crowd": ("PriorDescent", 0.1, 1),
    "nonlocal_aversion": ("PriorDescent", 0.1, 1),
    "aiyagari_path": None,
    "ev_charging": ("PriorDescent", 1, 1),
    "trade_crowding": ("FictitiousPlay", 0),
    "kuramoto": ("OnlineMirrorDescent", 1000),
}
CHOICES = {"games": built_in.LITERATURE, "solvers": ["ours", "mfglib", "release"]}
COUPLED = ["sis", "garnet", "graphon_sis", "ad_auction", "new_strain", "graphon_by_populations(30)"]
OPTIONS = CHOICES | {"search": 0.0, "passes": 1000, "min_seconds": 15.0}
OPTIONS |= {"coupled": [*COUPLED, *coupled_games.GAMES], "repeats": 3, "release": release.COMMIT}
QUICK = {"games": ["garnet"], "search": 0.05, "passes": 1, "min_seconds": 0.3}
QUICK |= {"coupled": ["sis(12)"], "repeats": 1, "release": release.at_hand()}


class Run(NamedTuple):
    """How a run ended. `share` is its exploitability over the uniform policy's."""

    share: float
    seconds: float
    steps: int
    peak_mib: float


def mark(game: mf.Game) -> float:
    """Return the share of the uniform policy's exploitability that counts as solved."""
    return 1e-5 if game.allowed.numel() > 500_000 else 1e-8


def one_pass(name: str) -> tuple[int, float, float]:
    """Return a game's unknowns, its mark, and the least seconds of five plain passes."""
    game = built_in.build(name)
    policy = uniform(game)
    seconds = min(
        timeit.repeat(lambda: plain_exploitability(game, policy), number=1, repeat=5, timer=time.process_time)
    )
    return policy.numel(), mark(game), seconds


def ours(name: str, budget: float) -> Run:
    """Run the default solver."""
    game = built_in.build(name)
    start = plain_exploitability(game, uniform(game))
    began = time.perf_counter()
    solution = mf.solve(game, tol=mark(game) * start, max_seconds=budget, max_steps=10**6, strict=False, progress=False)
    seconds = time.perf_counter() - began
    return Run(plain_exploitability(game, solution.policy) / start, seconds, len(solution.history) - 1, harness.peak())


def time_is_up(*_: Any) -> NoReturn:
    """Stop MFGLib within a step, since one step can outlast the whole budget."""
    raise TimeoutError


def peer(name: str, setting: Setting, budget: float, **sizes: int) -> Run:
    """Run the loop of MFGLib's `solve`, with the plain pass in place of its slower score. Its best policy counts.

    Its seconds are processor time, so that a search finds the same on a busy machine.
    """
    import mfglib.alg

    from benchmarks.peers.mfglib_folded import Folded

    game, method = getattr(mf.games, name)(**sizes), getattr(mfglib.alg, setting[0])(*setting[1:])
    with dtype_for(method):
        folded, start = Folded(game), plain_exploitability(game, uniform(game))
        environment, policy = folded.environment()
        best, steps, began = 1.0, 0, time.process_time()
        signal.signal(signal.SIGPROF, time_is_up)
        try:
            signal.setitimer(signal.ITIMER_PROF, budget, 1.0)  # and again, should the peer swallow the exception
            state = method.init_state(environment, policy)
            while best > mark(game):
                state = method.step_next_state(state, None, None)
                best, steps = min(best, folded.score(state.pi) / start), steps + 1
        except TimeoutError:
            pass
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    return Run(best, time.process_time() - began, steps, harness.peak())


def if_it_fits(run: Callable[..., Any], *case: Any, **options: Any) -> Any:
    """Return what `run` returns, or None if it runs out of memory."""
    try:
        return run(*case, **options)
    except (MemoryError, BrokenProcessPool):
        return None
    except RuntimeError as error:
        if "allocate" not in str(error):
            raise
        return None


def search(name: str, seconds: float) -> Setting | None:
    """Return the setting that reaches the mark first, or else gets lowest, in `seconds`. None if none fits."""
    scores, hopeless, game_mark = {}, {OMI} if name in COARSE else set(), mark(built_in.build(name))
    for setting in SEARCHED:
        if setting[0] in hopeless:
            continue
        try:
            run = if_it_fits(peer, name, setting, seconds, **COARSE.get(name, {}))
        except (ValueError, TypeError, RuntimeError):  # a step so large that the peer's QP fails
            continue
        print(name, *setting, f"{run.share:.1e} after {run.steps} steps" if run else "does not fit", flush=True)
        if run is not None:
            scores[setting] = max(run.share, game_mark), run.seconds
        if run is None or not run.steps:  # its other settings cost as much
            hopeless.add(setting[0])
    return min(scores, key=scores.__getitem__, default=None)


def cells(run: Run | None, game_mark: float, unit: float) -> list[str]:
    """Write whether a run reached the mark, its final share, seconds, passes, steps and peak MiB."""
    if run is None:
        return ["does not fit", *[""] * 5]
    figures = f"{run.share:.1e}", f"{run.seconds:.1f}", f"{run.seconds / unit:,.0f}", f"{run.steps:,}"
    return ["yes" if run.share <= game_mark else "no", *figures, f"{run.peak_mib:.0f}"]


def whole_solve(name: str, limit: float) -> tuple[float, int, bool]:
    """Return the processor's seconds for a default solve to the mark, its steps, and whether it got there."""
    game = built_in.build(name, graphon_by_populations=graphon_by_populations, **coupled_games.GAMES)
    tol, began = mark(game) * mf.exploitability(game, uniform(game)).item(), time.process_time()
    solution = mf.solve(game, tol=tol, max_seconds=limit, strict=False, progress=False)
    return time.process_time() - began, solution.steps, solution.converged


def beside_the_release(options: Namespace) -> None:
    """Time whole solves in the release and in the checkout in turn, after a warm-up of each."""
    rows, gains = [], []
    with release.workers(options.release) as workers:
        for name in options.coupled:
            timing.in_turn(call, workers, 1, whole_solve, name, 1.0)
            runs = timing.in_turn(call, workers, options.repeats, whole_solve, name, 60.0)
            before, now = (statistics.median(seconds for seconds, *_ in side) for side in runs)
            steps = [f"{side[0][1]:,}{'' if side[0][2] else ', not solved'}" for side in runs]
            gains.append(before / now)
            rows.append([f"`{name}`", *steps, f"{before:.3f}", f"{now:.3f}", f"{gains[-1]:.1f}"])
            print(*rows[-1], flush=True)
    rows.append(["median", *[""] * 4, f"{statistics.median(gains):.1f}"])
    options.table("release", ["game", "release's steps", "steps", "release's seconds", "seconds", "gain"], rows)


@processes.memory_limit(4)
def main(options: Namespace) -> None:
    """Run the games one at a time, and write a table for each solver."""
    # Importing it here would add to the peak memory of the processes that this one starts.
    if "mfglib" in options.solvers and not importlib.util.find_spec("mfglib"):
        raise ModuleNotFoundError(name="mfglib")
    our_rows, peer_rows = [], []
    for name in options.games if {"ours", "mfglib"} & set(options.solvers) else []:
        unknowns, game_mark, unit = options.alone(one_pass, name)
        budget = max(options.min_seconds, options.passes * unit)
        if "ours" in options.solvers:
            run = if_it_fits(options.alone, ours, name, budget)
            terms = f"{unknowns:,}", f"{1000 * unit:.1f}", f"{budget:.0f}", f"{game_mark:.0e}"
            used = f"{run.seconds / budget:.0%}" if run else ""
            our_rows.append([f"`{name}`", *terms, *cells(run, game_mark, unit), used])
            print(*our_rows[-1], flush=True)
        if "mfglib" in options.solvers:
            setting = options.alone(search, name, options.search) if options.search else CHOSEN[name]
            run = if_it_fits(options.alone, peer, name, setting, budget) if setting else None
            method = f"{setting[0]}({', '.join(map(str, setting[1:]))})" if setting else ""
            peer_rows.append([f"`{name}`", method, *cells(run, game_mark, unit)])
            print(*peer_rows[-1], flush=True)
    results = ["reached", "final share", "seconds", "passes", "steps", "peak MiB"]
    if our_rows:
        header = ["game", "unknowns", "pass, ms", "budget, s", "mark", *results, "budget used"]
        options.table("ours", header, our_rows)
    if peer_rows:
        options.table("mfglib", ["game", "MFGLib's method", *results], peer_rows)
    if "release" in options.solvers:
        beside_the_release(options)
