"""Download MAWPS and SVAMP, and write the rows that the recipe `mawps_360m` is trained and scored on.

    python scripts/get_word_problems.py

It writes three files into `word_problems/`. Both sets are under the MIT licence.
"""

import argparse
import hashlib
import json
import re
import sys
import urllib.request
from pathlib import Path

MAWPS_URL = "https://raw.githubusercontent.com/QwenLM/Qwen2.5-Math/main/evaluation/data/mawps/test.jsonl"
SVAMP_URL = "https://raw.githubusercontent.com/arkilpatel/SVAMP/f46905d02628effdb31c18672a2b117683c28655/SVAMP.json"
ONE_STEP_TYPES = ("singleop", "addsub", "singleeq")
MAWPS_TEST_ROWS = 128
SVAMP_TEST_ROWS = 256
# Of the three files together, as they were for the scores in docs/word-problems.md.
EXPECTED_SHA256 = "bef2de4193f43f6a525e42c2bf777d659a562a4114659830a36c5389434e122d"

Answers = dict[str, int]  # by question


def read(source: str) -> str:
    try:
        if not source.startswith("https://"):
            return Path(source).read_text(encoding="utf-8")
        with urllib.request.urlopen(source, timeout=60) as response:
            return response.read().decode()
    except OSError as error:
        sys.exit(f"{source} cannot be read: {error}\nIf you have the files, name them with --mawps and --svamp.")


def sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def wording(question: str) -> str:
    """Questions that differ only in their numbers, spaces or punctuation have the same wording."""
    return re.sub(r"[^a-z]", "", question.lower())


def split_mawps(text: str) -> tuple[Answers, Answers]:
    """The one-step questions with a whole answer. No test question has the wording of a training question."""
    rows = [json.loads(line) for line in text.splitlines()]
    answers = {
        row["input"]: int(row["target"])
        for row in rows
        if row["type"] in ONE_STEP_TYPES and float(row["target"]).is_integer()
    }
    by_wording = {wording(question): question for question in answers}
    held_out = sorted(by_wording, key=sha256)[:MAWPS_TEST_ROWS]  # the digest shuffles alike on every machine
    train = {question: answer for question, answer in answers.items() if wording(question) not in held_out}
    return train, {by_wording[words]: answers[by_wording[words]] for words in held_out}


def sample_svamp(text: str) -> Answers:
    answers = {f"{row['Body']} {row['Question']}": int(row["Answer"]) for row in json.loads(text)}
    return {question: answers[question] for question in sorted(answers, key=sha256)[:SVAMP_TEST_ROWS]}


def as_jsonl(answers: Answers) -> str:
    return "".join(json.dumps({"question": question, "answer": answer}) + "\n" for question, answer in answers.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mawps", default=MAWPS_URL, help="a URL or a file")
    parser.add_argument("--svamp", default=SVAMP_URL, help="a URL or a file")
    parser.add_argument("--output_dir", default="word_problems", type=Path)
    options = parser.parse_args()

    train, test = split_mawps(read(options.mawps))
    sets = {"mawps_train": train, "mawps_test": test, "svamp_test": sample_svamp(read(options.svamp))}
    options.output_dir.mkdir(parents=True, exist_ok=True)
    for name, answers in sets.items():
        file = options.output_dir / f"{name}.jsonl"
        file.write_text(as_jsonl(answers))
        print(f"{file}: {len(answers):,} questions")
    if sha256("".join(map(as_jsonl, sets.values()))) != EXPECTED_SHA256:
        print("These rows differ from those behind the manual's scores, so yours may differ too.", file=sys.stderr)


if __name__ == "__main__":
    main()
