"""Running a learner quietly, and watching what it plays."""

import lightning


def fit(learner, iterations, *callbacks, ckpt_path=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_epochs=iterations, callbacks=list(callbacks), enable_model_summary=False, **(quiet | options)
    )
    trainer.fit(learner, ckpt_path=ckpt_path)
    return trainer


class Recording:
    """An environment with the required members and no others, which keeps every step that was played."""

    def __init__(self, env):
        self._env, self.batches = env, []
        self.n_agents, self.horizon, self.n_actions, self.initial = (
            env.n_agents,
            env.horizon,
            env.n_actions,
            env.initial,
        )

    def reset(self, n_episodes, generator):
        self._states = self._env.reset(n_episodes, generator)
        self.batches.append([])
        return self._states

    def step(self, actions):
        rewards, states = self._env.step(actions)
        self.batches[-1].append((self._states, actions, rewards, states))
        self._states = states
        return rewards, states
