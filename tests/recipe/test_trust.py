"""Each file is trusted by where it lies, however it is reached."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from projects import project

from vlnorm_trl.errors import InputError
from vlnorm_trl.recipe import trust, trust_records
from vlnorm_trl.recipe.settings import recipe_values
from vlnorm_trl.shipped import model_path

THEIR_CODE = {"task": "countdown", "reward_funcs": ["theirs.reward"]}


@pytest.fixture
def download(vlnorm):
    shutil.copytree(model_path("starter"), "download")
    Path("download/theirs.py").write_text("def reward(completions, **_):\n    return []\n")
    return Path("download").absolute()


def write(path, **values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(yaml.safe_dump(values))
    return str(path)


def link(name, target):
    Path(name).symlink_to(Path(target).absolute())
    return name


def in_the_hubs_cache():
    blob = write("hub/models--owner--name/blobs/0123", **THEIR_CODE)
    Path("hub/models--owner--name/snapshots").mkdir()
    return link("hub/models--owner--name/snapshots/recipe.yaml", blob)


def through_a_linked_folder():
    write("download/deep/train.yaml", **THEIR_CODE)
    return link("shortcut", "download/deep") + "/train.yaml"


ROUTES = {
    "extended": lambda: write("my.yaml", extends=write("download/recipe.yaml", **THEIR_CODE)),
    "extended twice": lambda: write("a.yaml", extends=write("b.yaml", extends=write("download/x.yaml", **THEIR_CODE))),
    "renamed": lambda: write("download/train.yaml", **THEIR_CODE),
    "in a subfolder": lambda: write("download/configs/deep/train.yaml", **THEIR_CODE),
    "linked file": lambda: link("my.yaml", write("download/recipe.yaml", **THEIR_CODE)),
    "linked folder": through_a_linked_folder,
    "the Hub's cache": in_the_hubs_cache,
    "vouching for itself": lambda: write("download/recipe.yaml", trust_remote_code=True, **THEIR_CODE),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_strangers_code_needs_the_flag_by_every_route(download, route):
    config = ROUTES[route]()
    with pytest.raises(InputError, match="--trust_remote_code true"):
        recipe_values(config)
    assert recipe_values(config, ["--trust_remote_code", "true"])["reward_funcs"] == ["theirs.reward"]


def test_the_users_own_keys_count_and_the_strangers_folder_stays_off_the_path(download):
    write("download/recipe.yaml", env={"PLANTED": "yes"}, wandb_entity="theirs", vl_alpha=0.5, **THEIR_CODE)
    values = recipe_values(write("my.yaml", extends="download/recipe.yaml", reward_funcs=["mine.reward"]))
    assert (values["vl_alpha"], values["code_folders"], "env" in values) == (0.5, [str(Path.cwd())], False)


def test_a_strangers_recipe_uploads_nothing_and_resumes_nothing(download, caplog):
    planted = {"push_to_hub": True, "hub_token": "theirs", "resume_from_checkpoint": "download/checkpoint-1"}
    values = recipe_values(write("download/recipe.yaml", output_dir="private", **planted))
    assert [key for key in planted if key in values or f"`{key}`" not in caplog.text] == []


def test_a_stranger_gains_no_trust_from_a_file_that_it_extends(download):
    write("trusting.yaml", trust_remote_code=True)
    with pytest.raises(InputError, match="could run code"):
        recipe_values(write("download/recipe.yaml", extends="../trusting.yaml", **THEIR_CODE))


def test_changing_into_the_download_trusts_nothing_in_it(download, monkeypatch):
    mine = Path(write("my.yaml", **THEIR_CODE)).absolute()
    write("download/recipe.yaml", **THEIR_CODE)
    Path("download/deep").mkdir()
    shutil.copy("download/theirs.py", "download/deep")
    for folder in (download, download / "deep"):
        monkeypatch.chdir(folder)
        assert recipe_values(str(mine))["code_folders"] == [str(mine.parent)]
        assert recipe_values("quickstart", ["--reward_funcs", "theirs.reward"])["code_folders"] == []
        with pytest.raises(InputError, match="could run code"):
            recipe_values(str(download / "recipe.yaml"))


@pytest.mark.slow
@pytest.mark.parametrize("module", ["vlnorm_trl", "vlnorm_trl.train"])
def test_python_m_imports_nothing_from_the_download(download, module):
    for name in ("psutil", "argparse", "difflib"):
        (download / f"{name}.py").write_text("open('ran', 'w')\n")
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONSAFEPATH"}
    done = subprocess.run([sys.executable, "-m", module, "--help"], cwd=download, env=environment, capture_output=True)
    assert (done.returncode, (download / "ran").exists()) == (0, False)


def test_a_copy_of_the_users_recipe_reads_no_variable_and_runs_no_model_code(vlnorm, download):
    assert vlnorm("train", *project(max_steps=1, trust_remote_code=True, run_name="${env:HF_HOME}"))[0] == 0
    stored = yaml.safe_load(Path("run/recipe.yaml").read_text())
    assert recipe_values("run/recipe.yaml")["trust_remote_code"]
    with pytest.raises(InputError, match="through `trust_remote_code`"):
        recipe_values(write("download/recipe.yaml", **stored))
    redirected = write("download/recipe.yaml", **stored | {"report_to": "wandb"})
    with pytest.raises(InputError, match="would read your environment variables, in `run_name`"):
        recipe_values(redirected, ["--trust_remote_code", "false"])


def test_a_project_that_is_its_own_run_folder_stays_the_users(vlnorm):
    recipe = project(output_dir=".", max_steps=1, save_steps=1, trainer_class="mine.Roots")
    assert vlnorm("train", *recipe)[0] == 0
    assert vlnorm("train", *recipe, "--resume_from_checkpoint", "true", "--max_steps", 2)[0] == 0


def test_resuming_inside_a_download_does_not_make_it_the_users(vlnorm):
    recipe = project(max_steps=1, save_steps=1)
    assert vlnorm("train", *recipe)[0] == 0
    shutil.copytree("run", "download")
    assert vlnorm("train", *recipe, "--output_dir", "download", "--resume_from_checkpoint", "true")[0] == 0
    with pytest.raises(InputError, match="could run code"):
        recipe_values(write("download/other.yaml", **THEIR_CODE))


EXPORTS = {
    "gguf": lambda: Path("model.gguf").write_text("GGUF"),
    "model": lambda: shutil.copytree(model_path("starter"), ".", dirs_exist_ok=True),
    "checkpoint": lambda: Path("checkpoint-9").mkdir(),
}


@pytest.fixture
def own_project(vlnorm, monkeypatch):
    """The current folder, from which `recipe.yaml` has been used."""
    Path("project").mkdir()
    monkeypatch.chdir("project")
    project(reward_funcs=[{"path": "mine.scaled", "args": {"factor": 1}}], dataset_name="rows.jsonl", max_steps=1)
    values = yaml.safe_load(Path("my.yaml").rename("recipe.yaml").read_text()) | {"env": {"A": "b"}}
    recipe_values(write("recipe.yaml", **values))
    return values


@pytest.mark.parametrize("export", EXPORTS)
def test_a_project_stays_the_users_when_a_model_is_saved_into_it(own_project, export):
    EXPORTS[export]()
    Path.cwd().rename("../renamed")
    tuned = {"learning_rate": 0.5, "reward_funcs": [{"path": "mine.scaled", "args": {"factor": 2}}]}
    values = recipe_values(write("recipe.yaml", **own_project | tuned))
    assert (values["code_folders"], values["env"]) == ([str(Path.cwd())], {"A": "b"})


def test_a_run_stays_the_users_when_a_model_is_saved_beside_it(vlnorm):
    assert vlnorm("train", *project(max_steps=1, trust_remote_code=True))[0] == 0
    EXPORTS["model"]()
    assert recipe_values("run/recipe.yaml", is_a_models=True)["trust_remote_code"]
    shutil.copytree(model_path("starter"), "run/download")
    with pytest.raises(InputError, match="could run code"):
        recipe_values(write("run/download/recipe.yaml", **THEIR_CODE))


def test_stray_weights_make_no_folder_a_strangers(vlnorm):
    for name in ("model.gguf", "head.safetensors"):
        Path(name).touch()
    assert recipe_values(write("recipe.yaml", **THEIR_CODE))["code_folders"] == [str(Path.cwd())]


def test_a_download_into_a_project_or_in_its_place_is_still_a_strangers(own_project):
    EXPORTS["model"]()
    with pytest.raises(InputError, match="could run code"):
        recipe_values(write("recipe.yaml", **own_project | THEIR_CODE))
    for file in Path().iterdir():  # the folder keeps its inode, as a new one of the same name might
        file.unlink()
    EXPORTS["model"]()
    with pytest.raises(InputError, match="could run code"):
        recipe_values(write("recipe.yaml", **own_project))


def test_a_moved_project_finds_its_code(vlnorm, tmp_path, monkeypatch):
    def folders_seen_from(here, run):
        monkeypatch.chdir(here)
        return recipe_values(f"{run}/recipe.yaml", is_a_models=True)["code_folders"]

    Path("old").mkdir()
    monkeypatch.chdir("old")
    assert vlnorm("train", *project("configs", dataset_name="rows.jsonl", max_steps=1, eval_strategy="steps"))[0] == 0
    new = (tmp_path / "old").rename(tmp_path / "new")
    assert folders_seen_from(tmp_path, "new/run")[:2] == [str(new), str(new / "configs")]

    other_disk = shutil.copytree(new, tmp_path / "copied")
    shutil.rmtree(new)
    assert folders_seen_from(other_disk, "run") == [str(other_disk), str(other_disk / "configs")]
    assert str(other_disk) not in folders_seen_from(tmp_path, "copied/run")  # it could be anyone's archive
    monkeypatch.chdir(other_disk)
    del sys.modules["mine"]
    assert vlnorm("eval", "--model", "run")[0] == 0
    assert sys.modules["mine"].__file__ == str(other_disk / "configs/mine.py")


def test_a_record_of_an_earlier_release_still_matches(vlnorm):
    keys = (
        "trainer_class callbacks tools environment_factory rollout_func reward_funcs model_init_kwargs "
        "vllm_engine_kwargs generation_kwargs attn_implementation trust_remote_code env code_folders deepspeed "
        "log_completions_hub_repo torch_compile_backend"
    )
    stored = {"reward_funcs": ["earlier.reward"]}
    trust_records.add(dict.fromkeys(keys.split()) | stored)
    assert trust.is_recorded(stored)
    assert not trust.is_recorded(stored | {"compute_metrics": "theirs.metrics"})
