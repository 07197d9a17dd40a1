"""The shipped data sets download from pinned commits. Here they come from a server on loopback."""

import hashlib
import json
import re
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from projects import CHAT

from vlnorm_trl.data import public_sets
from vlnorm_trl.errors import InputError


@pytest.fixture
def mirror(shared, tmp_path, monkeypatch):
    files = {file.name: file for file in shared.glob("data/intents/original/*/*.json")}
    files |= {"test.jsonl": shared / "data/math/mawps.jsonl", "SVAMP.json": shared / "data/math/svamp.json"}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(files[Path(self.path).name].read_bytes() + server.added)

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.status, server.added = [], 200, b""
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("VLNORM_DATA_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(public_sets, "cached_assets_path", lambda name: tmp_path / "cache")
        yield server
        server.shutdown()


def test_intents_are_downloaded_once_and_no_test_message_is_trained_on(mirror):
    splits = public_sets.splits_of("public:intents")
    assert splits == public_sets.splits_of("public:intents") and len(mirror.asked) == 14
    assert all("/b86ac7f1577868c42158d0dec77db50956046696/" in path for path in mirror.asked)
    train, test = ({re.sub(r"\W", "", row["message"].lower()) for row in splits[name]} for name in ("train", "test"))
    assert (len(splits["train"]), len(splits["test"]), len(test), train & test) == (2100, 684, 684, set())
    assert list(Counter(row["answer"] for row in splits["test"][:140]).values()) == [20] * 7


def test_word_problems_are_the_rows_behind_the_manuals_scores(mirror):
    mawps, svamp = public_sets.splits_of("public:mawps"), public_sets.splits_of("public:svamp")
    text = "".join(json.dumps(row) + "\n" for row in [*mawps["train"], *mawps["test"], *svamp["test"]])
    assert hashlib.sha256(text.encode()).hexdigest().startswith("bef2de4193f43f6a525e42c2bf777d65")
    train, test = ({re.sub("[^a-z]", "", row["question"].lower()) for row in rows} for rows in mawps.values())
    assert not train & test


@pytest.mark.parametrize(
    ("fault", "cause"), [({"added": b" "}, "not the file that was pinned"), ({"status": 404}, "put that file at")]
)
def test_a_wrong_or_missing_file_is_named_and_not_kept(mirror, tmp_path, fault, cause):
    vars(mirror).update(fault)
    with pytest.raises(InputError, match=f"(?s)SVAMP.json.*{cause}"):
        public_sets.splits_of("public:svamp")
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]


def test_the_intents_recipe_reports_macro_f1_and_each_label(mirror, vlnorm, tiny):
    small = ("--max_steps", 1, "--max_eval_questions", 7, "--responses_per_step", 32, "--output_dir", "run")
    code, out, error = vlnorm(
        "train", "--config", "intents", "--model_name_or_path", tiny, "--chat_template", CHAT, *small
    )
    assert code == 0, error
    assert all(name in out and name in Path("run/README.md").read_text() for name in ("eval_macro_f1", "cinema"))
    assert json.loads(Path("run/metrics.jsonl").read_text().splitlines()[1])["shared_tokens"] > 0.8
    assert "with a readable answer" in vlnorm("report", "run/_evaluations/step-0", "run/_evaluations/step-1")[1]
