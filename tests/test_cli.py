import dataclasses
import importlib.metadata
import re
import subprocess
import sys

import pytest

from vlnorm_trl.cli import main
from vlnorm_trl.commands.train_options import MAIN_OPTIONS
from vlnorm_trl.recipe.settings import DEFAULTS, SCHEMAS, load_recipe, recipe_values
from vlnorm_trl.weights import AGGREGATIONS

OPTIONS = {option.key: option for group in MAIN_OPTIONS.values() for option in group}


def test_train_help_lists_the_options_by_group(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--help"])
    out = capsys.readouterr().out
    assert re.search(r"^loss:\n  --aggregation vl_norm ", out, re.M)
    assert [key for key in OPTIONS if f"  --{key} " not in out] == []
    assert set(AGGREGATIONS) <= set(re.findall(r"\w+", " ".join(OPTIONS["aggregation"])))


def test_the_defaults_in_the_help_are_the_real_ones():
    real = {field.name: field.default for schema in SCHEMAS for field in dataclasses.fields(schema)} | DEFAULTS
    training = load_recipe(None, ["--model_name_or_path", "starter", "--task", "math"]).training
    real |= {"aggregation": training.aggregation, "loss_type": training.loss_type}  # these are settled on loading
    real["output_dir"] = recipe_values("quickstart")["output_dir"].replace("quickstart", "RECIPE")

    shown = recipe_values(None, [f"--{key}={option.default}" for key, option in OPTIONS.items()])
    assert {key: shown[key] for key in OPTIONS} == {key: real[key] for key in OPTIONS}


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    versions = {name: importlib.metadata.version(name) for name in ("vlnorm-trl", "trl")}
    assert capsys.readouterr().out.startswith(f"vlnorm-trl {versions['vlnorm-trl']} (trl {versions['trl']}, ")


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["--version"], ["train", "--help"]])
def test_help_and_version_import_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "vlnorm_trl", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "vlnorm_trl.cli" in imported
    assert not imported & {"torch", "transformers", "trl", "datasets", "numpy"}


def test_looking_at_data_does_not_wait_for_transformers():
    code = "import sys, vlnorm_trl.commands.data; sys.exit('transformers' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
