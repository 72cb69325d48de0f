import gc
import importlib.util
import os

import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
# For the workers and subprocesses too, whose BLAS threads would otherwise compete for the cores.
os.environ["OMP_NUM_THREADS"] = "1"

# `make test-peers` runs these, in the environment that has the peers.
collect_ignore = [] if importlib.util.find_spec("mfglib") else ["peers"]


def pytest_collection_finish():
    gc.freeze()  # each full collection would otherwise walk through all that torch and Lightning have imported
