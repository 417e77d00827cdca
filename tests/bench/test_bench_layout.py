"""The short module paths lead to the modules in the folders."""

import importlib
import json
import subprocess
import sys

import pytest
from support import ROOT, skipping_missing_extras

from bench_vs_primme._aliases import ALIASES


@pytest.mark.parametrize("alias", ALIASES)
def test_an_alias_is_the_module_itself(alias):
    with skipping_missing_extras():
        module = importlib.import_module(alias)
    assert module is sys.modules[ALIASES[alias]]
    assert module.__spec__.name == ALIASES[alias]


def test_an_alias_runs_as_a_command_with_its_arguments():
    command = [sys.executable, "-m", "bench_vs_primme.first_call", "200"]
    assert json.loads(subprocess.check_output(command, cwd=ROOT))["second_call_s"] > 0


def test_other_names_are_still_missing():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("bench_vs_primme.morgan")
