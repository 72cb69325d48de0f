import logging
import os
import sys

import pytest

from mfoml_torch.cli import main


@pytest.fixture
def mfoml(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return its exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if k != "MFOML_TRACEBACK"})

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    yield run
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.INFO)
