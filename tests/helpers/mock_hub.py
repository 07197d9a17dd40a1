"""Just enough of the Hub's HTTP interface, on loopback, for the real client to create, upload and download."""

import base64
import hashlib
import json
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import yaml

COMMIT = "a" * 40
HUB_ID = re.compile(r"(?:[\w-]+/)?[\w.-]+", re.ASCII)


def metadata_errors(card):
    """The Hub's rules for a model card, as its refusals in public bug reports show them."""
    block = re.match(r"\s*---\r?\n(.*?)^---", card, re.S | re.M)
    try:
        metadata = (yaml.safe_load(block[1]) if block else None) or {}
    except yaml.YAMLError:
        return ["Invalid YAML in README.md"]
    errors = []

    def check(place, value, pattern=None):
        if not isinstance(value, str):
            errors.append(f'"{place}" must be a string')
        elif not value:
            errors.append(f'"{place}" is not allowed to be empty')
        elif pattern and not pattern.fullmatch(value):
            errors.append(f'"{place}" with value "{value}" fails to match the required pattern: /^{pattern.pattern}$/')

    for key, pattern in {"base_model": HUB_ID, "datasets": HUB_ID, "tags": None, "library_name": None}.items():
        if isinstance(metadata.get(key), list):
            for number, value in enumerate(metadata[key]):
                check(f"{key}[{number}]", value, pattern)
        elif key in metadata:
            check(key, metadata[key], pattern)
    for model in metadata.get("model-index", ()):
        check("model-index[0].name", model.get("name"))
        for number, result in enumerate(model["results"]):
            place, dataset = f"model-index[0].results[{number}]", result.get("dataset", {})
            check(f"{place}.task.type", result.get("task", {}).get("type"))
            check(f"{place}.dataset.type", dataset.get("type"), HUB_ID)
            for key in {"name", *dataset.keys() & {"config", "split", "revision"}}:
                check(f"{place}.dataset.{key}", dataset.get(key))
            for metric in result.get("metrics") or [{}]:
                check(f"{place}.metrics[0].type", metric.get("type"))
                if metric.get("value") is None:
                    errors.append(f'"{place}.metrics[0].value" is required')
    return errors


class MockHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.repos = {}  # id -> path -> bytes
        self.branches = {}  # (id, name) -> path -> bytes, for all but `main`
        self.private = set()  # ids
        self.tokens = set()
        self.refuses_commits = False
        self.seconds_a_commit = 0
        self.metadata_errors = metadata_errors
        self.refused_cards = []
        self.large_files = None  # digest -> bytes. Set it to {} to have weights sent through Git LFS
        self.history = []  # the path and bytes of every file that was ever committed


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def reply(self, body, status=200, **headers):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(data), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    def files_of(self, repo, branch):
        return self.server.repos[repo] if branch == "main" else self.server.branches.get((repo, unquote(branch)))

    def do_GET(self):
        file = re.fullmatch(r"/(?:datasets/)?([^/]+/[^/]+)/resolve/[^/]+/(.+)", self.path)
        if file and (data := self.server.repos.get(file[1], {}).get(file[2])) is not None:
            return self.reply(data, X_Repo_Commit=COMMIT, ETag=hashlib.sha1(data).hexdigest())
        if file and file[1] in self.server.repos:
            return self.reply({"error": "Entry not found"}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=COMMIT)
        tree = re.match(r"/api/models/([^/]+/[^/]+)/tree/[^/?]+/?([^?]*)", self.path)
        if tree and tree[1] in self.server.repos:
            files = {name: data for name, data in self.server.repos[tree[1]].items() if name.startswith(tree[2])}
            return self.reply(
                [{"type": "file", "path": name, "size": len(data), "oid": COMMIT} for name, data in files.items()]
            )
        asked = re.match(r"/api/models/([^/]+/[^/]+)/revision/([^/?]+)", self.path)
        if asked and asked[1] in self.server.repos and self.files_of(*asked.groups()) is None:
            return self.reply({"error": "Invalid rev id"}, 404, X_Error_Code="RevisionNotFound")
        if (repo := re.match(r"/api/models/([^/]+/[^/?]+)", self.path)) and repo[1] in self.server.repos:
            return self.reply({"id": repo[1], "sha": COMMIT, "private": repo[1] in self.server.private})
        return self.reply({"error": "Repository not found"}, 404, X_Error_Code="RepoNotFound")

    do_HEAD = do_GET

    def do_PUT(self):
        self.server.large_files[self.path.removeprefix("/lfs/")] = self.rfile.read(int(self.headers["Content-Length"]))
        self.reply({})

    def do_POST(self):
        hub, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        hub.tokens.add(self.headers.get("Authorization"))
        if self.path == "/api/repos/create":
            request = json.loads(body)
            repo = f"{request.get('organization') or 'user'}/{request['name']}"
            if repo not in hub.repos and (request.get("private") or request.get("visibility") == "private"):
                hub.private.add(repo)
            hub.repos.setdefault(repo, {})
            return self.reply({"url": f"{hub.url}/{repo}"})
        if self.path == "/api/validate-yaml":
            card = json.loads(body)["content"]
            errors = [{"message": message} for message in hub.metadata_errors(card)]
            hub.refused_cards += [card] * bool(errors)
            return self.reply({"errors": errors, "warnings": []}, 400 if errors else 200)
        if branch := re.match(r"/api/models/(.+)/branch/([^/?]+)", self.path):
            hub.branches.setdefault((branch[1], unquote(branch[2])), dict(hub.repos[branch[1]]))
            return self.reply({})
        target = re.match(r"/api/models/(.+)/(?:preupload|commit)/([^/?]+)", self.path)
        if target and self.files_of(*target.groups()) is None:
            return self.reply({"error": "Invalid rev id"}, 404, X_Error_Code="RevisionNotFound")
        if "/preupload/" in self.path:
            files = json.loads(body)["files"]
            for file in files:
                is_large = hub.large_files is not None and file["path"].endswith(".safetensors")
                file |= {"uploadMode": "lfs" if is_large else "regular", "shouldIgnore": False}
            return self.reply({"files": files})
        if self.path.endswith("/info/lfs/objects/batch"):
            objects = json.loads(body)["objects"]
            for one in objects:
                one["actions"] = {"upload": {"href": f"{hub.url}/lfs/{one['oid']}"}}
            return self.reply({"objects": objects})
        if commit := re.match(r"/api/models/(.+)/commit/", self.path):
            time.sleep(hub.seconds_a_commit)
            if hub.refuses_commits:
                return self.reply({"error": "Storage is full"}, 403, Content_Type="application/json")
            for entry in map(json.loads, body.splitlines()):
                if entry["key"] in ("file", "lfsFile"):
                    file = entry["value"]
                    data = hub.large_files[file["oid"]] if "oid" in file else base64.b64decode(file["content"])
                    self.files_of(*target.groups())[file["path"]] = data
                    hub.history.append((file["path"], data))
            return self.reply({"commitUrl": f"{hub.url}/{commit[1]}/commit/{COMMIT}", "commitOid": COMMIT})
        return self.reply({})
