"""Launched by test_resume.py: a recipe run that gets SIGKILL at a chosen moment of its third save."""

import os
import signal
import sys

import torch
from transformers import TrainerState

from vlnorm_trl.cli import main

OWNER, NAME = {"before_optimizer": (torch, "save"), "after_state": (TrainerState, "save_to_json")}[sys.argv[1]]
ORIGINAL = getattr(OWNER, NAME)


def then_die(what, path, *args, **kwargs):
    ORIGINAL(what, path, *args, **kwargs)
    if "checkpoint-3" in str(path):
        os.kill(os.getpid(), signal.SIGKILL)


setattr(OWNER, NAME, then_die)
main(sys.argv[2:])
