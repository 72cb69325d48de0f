"""Run by test_learners.py. Lightning starts the second process. Each rank saves what it ended with."""

import sys
from pathlib import Path

import torch

import mfoml_torch as mf
from tests.learning.learners import make, train
from tests.particles import market
from tests.training import Crowding, Recording, fit

folder, game, runs = Path(sys.argv[1]), mf.games.congestion(3, 4), {}
TWO = {"accelerator": "cpu", "devices": 2, "strategy": "ddp"}
NETWORKS = {"episodes": 5, "fit_steps": 3, "capacity": 8}
LEARNERS = {
    "tabular": lambda env: mf.MFOML(env, episodes=lambda k: 2 * k - 1, observe="all"),
    "linear": lambda env: mf.MFOML.model_based(env, episodes=5),
    "free": lambda env: mf.MFOML.model_free(env, episodes=5),
    "neural": lambda env: mf.MFOML(env, reward=Crowding(4, 3), transition=mf.MLPTransition(8), **NETWORKS),
}


def run(name, learner, epochs, *callbacks, **options):
    trainer = train(learner, epochs, *callbacks, **TWO, **options)
    trainer.save_checkpoint(folder / f"{name}.ckpt", weights_only=False)
    scores = trainer.validate(learner, verbose=False)
    runs[name] = {"state": learner.state_dict(), "scores": scores}
    return trainer


def play(name, kind, epochs=3, **options):
    env, monitor = Recording(mf.Population(game, 10, reward_noise=0.1)), mf.RegretMonitor(game)
    run(name, LEARNERS[kind](env), epochs, monitor, accumulate_grad_batches=2, **options)
    played = env.batches[: epochs - (kind == "tabular" and torch.distributed.get_rank())]  # one episode is not shared
    runs[name] |= {"regret": monitor.regret, "seen": torch.cat([batch[0][2] for batch in played])}


for kind in LEARNERS:
    play(kind, kind)
play("stopped", "neural", 2)
play("resumed", "neural", ckpt_path=folder / "stopped.ckpt")
run("inverse", make(mf.InverseGame), 3)
for name, source in (("known", market.game()), ("played", env := market.Simulator())):
    fit(learner := mf.ContinuousLearner(source, episodes=3), 2, limit_train_batches=6, **TWO)
    runs[name] = {"state": learner.state_dict(), "scores": None}
runs["played"]["seen"] = torch.from_numpy(env.held)
master, shocks = make(mf.MasterLearner), []
master.game.reward.register_forward_hook(lambda module, arguments, result: shocks.append(arguments[2]))
trainer = run("master", master, 2)
runs["master"]["seen"] = shocks[0]
torch.save(runs, folder / f"{trainer.global_rank}.pt")
trainer.strategy.barrier()
