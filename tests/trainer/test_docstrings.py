"""The public API explains itself, and its examples run."""

import doctest
import inspect
import re

import pytest
from transformers import ProgressCallback, Trainer
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.sampling.rollouts import Rollout

# These do what the Trainer's own documentation says, which `help` shows for them.
AS_IN_THE_TRAINER = {"log", "create_scheduler", "init_hf_repo"}
METHODS = {
    name: method
    for name, method in inspect.getmembers(VLNormGRPOTrainer, inspect.isfunction)
    if not name.startswith("_") and method is not getattr(GRPOTrainer, name, None) and name not in AS_IN_THE_TRAINER
}


def documented_arguments(docstring):
    return re.findall(r"^    \*{0,2}(\w+)(?: \(.*\))?:$", docstring, re.M)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_documents_its_arguments_its_result_and_an_example(name):
    docstring = inspect.getdoc(METHODS[name])
    assert documented_arguments(docstring) == list(inspect.signature(METHODS[name]).parameters)[1:]
    assert "Returns:" in docstring
    assert "```python" in docstring


def test_the_trainer_takes_and_documents_trls_arguments():
    ours = list(inspect.signature(VLNormGRPOTrainer).parameters)
    assert ours == [*inspect.signature(GRPOTrainer).parameters, "compute_metrics", "kwargs"]
    assert documented_arguments(inspect.getdoc(VLNormGRPOTrainer)) == ours
    assert list(inspect.signature(VLNormGRPOTrainer.train).parameters) == list(
        inspect.signature(Trainer.train).parameters
    )


def test_the_config_documents_each_of_its_own_fields():
    new_fields = {*VLNormGRPOConfig.__annotations__} - {"_VALID_DICT_FIELDS"}
    as_in_trl = {"gradient_accumulation_steps", "per_device_eval_batch_size"}
    assert set(documented_arguments(inspect.getdoc(VLNormGRPOConfig))) == new_fields - as_in_trl


def test_the_examples_give_what_they_show(tmp_path, monkeypatch):
    """The trainer's example comes first, and the others use its `trainer` and `puzzles`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ProgressCallback, "on_log", lambda *args, **kwargs: None)
    text = "\n".join(map(inspect.getdoc, [VLNormGRPOTrainer, *METHODS.values(), Rollout, VLNormGRPOConfig]))
    results = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "docstrings", None, None))
    assert (results.failed, results.attempted > 15) == (0, True)
