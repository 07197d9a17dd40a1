"""The small public data sets of the shipped recipes, such as `public:intents`. Each downloads on first use."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from huggingface_hub import cached_assets_path

from ..errors import InputError, check_choice, first_line

Rows = list[dict[str, Any]]

GITHUB = "https://raw.githubusercontent.com"
MIRROR_VARIABLE = "VLNORM_DATA_MIRROR"

_MAWPS = "QwenLM/Qwen2.5-Math/a45202bd16f1ec06f433442dc1152d0074773465/evaluation/data/mawps/test.jsonl"
_MAWPS_SHA256 = "00ffe31161be8623a3d36741830edbba87a3aee0109f693810fe40b9d5d91b8b"
_SVAMP = "arkilpatel/SVAMP/689d7ccac74b9983a2ac7cc3b264f441b99e7c53/SVAMP.json"
_SVAMP_SHA256 = "5be77703a6d891ae476d7c082787ad361392aa02453b132516cdd5f4e7934e3e"
_ONE_STEP_TYPES = ("singleop", "addsub", "singleeq")
_MAWPS_TEST_ROWS, _SVAMP_TEST_ROWS = 128, 256

_SNIPS = "sonos/nlu-benchmark/b86ac7f1577868c42158d0dec77db50956046696/2017-06-custom-intent-engines"
_LABELS = {
    "AddToPlaylist": "playlist",
    "BookRestaurant": "restaurant",
    "GetWeather": "weather",
    "PlayMusic": "music",
    "RateBook": "rating",
    "SearchCreativeWork": "search",
    "SearchScreeningEvent": "cinema",
}
_SNIPS_SHA256 = {
    "train_AddToPlaylist.json": "553197a443cab26ab826dfdd43bd183faaae097c0f656f2bbd80cc116da28c3f",
    "validate_AddToPlaylist.json": "14cc9ee49ae477b1452632a6e835498cf4c32da397b16967c82abb3e50403e83",
    "train_BookRestaurant.json": "b07de5634d4ecba87428bfbbeec6b14359ba727c92ccb3522238aa5fc6a2ba1a",
    "validate_BookRestaurant.json": "4f7258ccc768b777b2eb8916532db9aa50dbd058ddf1ffb0dc59218963e7442a",
    "train_GetWeather.json": "2b15bd68a5af583dd65b5e20871b9462b8c7ef458016e8115a428c6f7c2b4b97",
    "validate_GetWeather.json": "60c095e193655d6ca92be220fed3926ca25e18cd70c85664145efe25d80993af",
    "train_PlayMusic.json": "7841351e7bf9f3fb87fc41ce291a02636c51d2a9a4c19c11491fa4cba7a40c3f",
    "validate_PlayMusic.json": "922212775e26259d5bffeaf79b6048d070ca017d229df00b2cc9800f71c75d20",
    "train_RateBook.json": "ebc159ffdebbd89a2a1f13ab48b5af4d59f4a647ccf2fb3d962fc06e1114e84d",
    "validate_RateBook.json": "c1f8b4114da0bb5e8afd78a8062766e18b2eabb0e717539598db01b09d04619b",
    "train_SearchCreativeWork.json": "1997aedffa7227fe572e7616dc8ec836f8f8f2447391069ebb59c6491a946425",
    "validate_SearchCreativeWork.json": "8a5e830eddb185d3e4a9d27ded140a145d04766bdce0e58834676ede32d13e77",
    "train_SearchScreeningEvent.json": "7dd079699f1141675a1f4f71c5a4aee7065609198e9470613e566768aae0873d",
    "validate_SearchScreeningEvent.json": "81e1445713e03c7c3e615353c5f3fee05f369fe9834100b9b9735900a96b9498",
}


def splits_of(name: str) -> dict[str, Rows]:
    """The rows of `public:NAME`, by split. They are the same on every machine, and in the same order."""
    sets: dict[str, Callable[[], dict[str, Rows]]] = {
        "public:intents": _intents,
        "public:mawps": _mawps,
        "public:svamp": _svamp,
    }
    check_choice("a public data set", name, sets)
    return sets[name]()


def _intents() -> dict[str, Rows]:
    """The labels take turns, so the first rows of a split hold equally many of each."""
    train = {label: _messages("train", intent) for intent, label in _LABELS.items()}
    seen = {_words(message) for messages in train.values() for message in messages}
    test: dict[str, list[str]] = {label: [] for label in train}
    for intent, label in _LABELS.items():
        for message in _messages("validate", intent):
            if _words(message) not in seen:
                seen.add(_words(message))
                test[label].append(message)
    return {"train": _taking_turns(train), "test": _taking_turns(test)}


def _messages(split: str, intent: str) -> list[str]:
    file = f"{split}_{intent}.json"
    entries = json.loads(_download(f"{_SNIPS}/{intent}/{file}", _SNIPS_SHA256[file]))[intent]
    return _shuffled("".join(part["text"] for part in entry["data"]).strip() for entry in entries)


def _words(message: str) -> str:
    """Messages that differ only in case, spaces or punctuation have the same words."""
    return re.sub(r"\W", "", message.lower())


def _taking_turns(messages: dict[str, list[str]]) -> Rows:
    numbered = [(turn, label, text) for label, texts in messages.items() for turn, text in enumerate(texts)]
    return [{"message": text, "answer": label} for _, label, text in sorted(numbered)]


def _mawps() -> dict[str, Rows]:
    """The one-step questions with a whole answer. No test question has the wording of a training question."""
    rows = [json.loads(line) for line in _download(_MAWPS, _MAWPS_SHA256).splitlines()]
    answers = {
        row["input"]: int(row["target"])
        for row in rows
        if row["type"] in _ONE_STEP_TYPES and float(row["target"]).is_integer()
    }
    by_wording = {_wording(question): question for question in answers}
    held_out = _shuffled(by_wording)[:_MAWPS_TEST_ROWS]
    train = [question for question in answers if _wording(question) not in held_out]
    test = [by_wording[wording] for wording in held_out]
    return {"train": _with_answers(train, answers), "test": _with_answers(test, answers)}


def _wording(question: str) -> str:
    """Questions that differ only in their numbers, spaces or punctuation have the same wording."""
    return re.sub(r"[^a-z]", "", question.lower())


def _svamp() -> dict[str, Rows]:
    rows = json.loads(_download(_SVAMP, _SVAMP_SHA256))
    answers = {f"{row['Body']} {row['Question']}": int(row["Answer"]) for row in rows}
    return {"test": _with_answers(_shuffled(answers)[:_SVAMP_TEST_ROWS], answers)}


def _with_answers(questions: list[str], answers: dict[str, int]) -> Rows:
    return [{"question": question, "answer": answers[question]} for question in questions]


def _shuffled(texts: Iterable[str]) -> list[str]:
    """By their digests, which do not depend on a random generator's version."""
    return sorted(texts, key=lambda text: hashlib.sha256(text.encode()).hexdigest())


def _download(path: str, sha256: str) -> str:
    """The text of a file on GitHub. A cached file with the right digest needs no network."""
    import pooch

    url = f"{os.environ.get(MIRROR_VARIABLE, GITHUB).rstrip('/')}/{path}"
    file = cached_assets_path("vlnorm_trl") / path
    try:
        pooch.retrieve(url, f"sha256:{sha256}", file.name, file.parent)
    except OSError as error:
        raise InputError(
            f"{url} could not be downloaded: {first_line(error)}\nWithout a network, put that file at {file}, "
            f"or set {MIRROR_VARIABLE} to a copy of {GITHUB}."
        ) from error
    except ValueError as error:
        raise InputError(f"{url} is not the file that was pinned, so it was not kept: {first_line(error)}") from error
    return Path(file).read_text(encoding="utf-8")
