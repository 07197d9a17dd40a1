"""Keeping secrets out of what a run stores. Whatever stores settings passes them through `redacted` first.

A secret is known by its name (`api_key`), by its place (a header, the password of a URL) or by its form (`hf_...`).
A value that came from the environment is stored as the reference that named it, whether it is secret or not.
"""

import copy
import re
from collections.abc import Iterator, Mapping
from typing import Any

WITHHELD = "<withheld>"
MIN_SECRET_LENGTH = 8  # a shorter text is not searched for in other values, where it could stand by chance

# Names are compared in snake case, without a plural's s.
_SECRET_NAME = re.compile(
    r"(^|_)(secret|passw(or)?d|pwd|passphrase|credential|auth|authorization|cookie|bearer|jwt|sig|signature"
    r"|(api|access|account|app|auth|hf|hub|license|private|refresh|secret|session|subscription)_?(key|token))($|_)"
    r"|(password|secret|apikey)$"
)
# As in `api_key_file`: the value says something about a secret, and is none.
_DESCRIBING_NAME = re.compile(
    r"_(column|dir|endpoint|env|field|file|format|length|method|mode|name|number|path|scheme|type|ur[il]|var|word)$"
)
_VOCABULARY_NAME = re.compile(r"(^|_)(bos|cls|end|eos|eot|image|mask|pad|sep|special|start|stop|think|unk)_")
_HARMLESS_HEADERS = ("accept", "accept_encoding", "content_type", "user_agent")
# The keys of these mappings are labels that the user chose, so they say nothing about their values.
_LABELLED_MAPPINGS = ("eval_datasets", "environment_factory")

_CREDENTIAL_CHARACTERS = re.compile(r"(?=.*[A-Za-z0-9])[\w.+/=:~!@#$%&*-]+", re.ASCII)
_WORD = re.compile(r"[A-Z]?[a-z]{1,12}|[A-Z]{1,12}|.{1,5}")
_COLUMN_NAME = re.compile(r"[A-Za-z][a-z]{0,13}\d?(([_.][A-Za-z]|[A-Z][a-z])[a-z]{0,13}\d?|[_.]\d{1,2}){0,4}")
_REFERENCES_ONLY = re.compile(r"(\w+ )?(\$\{env:\w+\}:?)+")

# The group `secret` of each pattern is withheld, wherever it stands in a text.
_SECRET_FORMS = [
    re.compile(r"://(?P<secret>[^/?\s]+)@"),
    re.compile(r"\bBearer (?![a-z]+\b(?!-))(?P<secret>[\w.+/=~-]{8,})"),
    re.compile(r"(?<![\w/-])(?P<secret>(sk|xai|glpat|xox\w)-[\w-]{16,}|(hf|gh[pousr]|gsk)_[A-Za-z0-9]{20,})"),
    re.compile(r"\b(?P<secret>github_pat_\w{20,}|AKIA[A-Z0-9]{16}|AIza[\w-]{35}|eyJ[\w-]{8,999}\.[\w-]+\.[\w-]+)"),
]
# Here `secret` is withheld if `name` says so: a URL's query, a command's option, JSON, and a header's line.
_NAMED_FORMS = [
    re.compile(r"(^|[?&;#\s])(?P<name>[\w-]{1,60})=(?P<secret>[^&;#\s]+)"),
    re.compile(r"(^|\s)--(?P<name>[\w-]{1,60}) (?P<secret>[^\s-]\S*)"),
    re.compile(r'"(?P<name>[\w-]{1,60})"\s*:\s*"(?P<secret>[^"]+)"'),
    re.compile(r"\A(?P<name>[\w-]{1,60}): (?P<secret>(\w+ )?\S+)\Z"),
]


class FromEnvironment(str):
    """A text whose `${env:NAME}` references have been filled in. `as_written` still has them."""

    as_written: str


def redacted(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `settings` that is safe to store.

    For example, `{"args": {"api_key": "abc", "url": "https://me:pw@host/v1"}}` becomes
    `{"args": {"api_key": "<withheld>", "url": "https://<withheld>@host/v1"}}`.
    """
    return _without(dict(settings), secrets_in(settings), name="", parent="")


def secrets_in(settings: Mapping[str, Any]) -> list[str]:
    """The secrets that are long enough to be searched for in other text, longest first."""
    found: set[str] = set()
    for value, is_secret in _leaves(settings, name="", parent=""):
        if is_secret:
            found.add(str(value))
        elif isinstance(value, str):
            found.update(value[start:end] for start, end in _secret_spans(value))
    searchable = [secret for secret in found if len(secret) >= MIN_SECRET_LENGTH and not _is_placeholder(secret)]
    # An ordinary word, such as a password that is "solution", would match values that are no secret.
    return sorted((secret for secret in searchable if not _WORD.fullmatch(secret)), key=len, reverse=True)


def redacted_text(text: str, secrets: list[str]) -> str:
    """`text` without the given secrets, and without any that their form gives away."""
    for secret in secrets:
        text = text.replace(secret, WITHHELD)
    end_of_last = len(text)
    for start, end in sorted(_secret_spans(text), reverse=True):
        if start < end_of_last:
            text = text[:start] + WITHHELD + text[min(end, end_of_last) :]
            end_of_last = start
    return text


def _children(value: Any, name: str, parent: str) -> Iterator[tuple[Any, Any, str, str]]:
    """The key, value, name and parent's name of each entry of a mapping or a list."""
    if isinstance(value, Mapping):
        # A pair may be written as {name: api_key, value: ...}.
        label = value.get("name") or value.get("key") if "value" in value else None
        for key, item in value.items():
            item_name = label if key == "value" and isinstance(label, str) else str(key)
            if label and key != "value":
                yield key, item, "", ""
            elif _names_a_secret(name):  # as in `credentials: {user: ..., pin: ...}`
                yield key, item, f"secret_{item_name}", name
            else:
                yield key, item, "" if name in _LABELLED_MAPPINGS else item_name, name
        return
    is_header_pair = parent.lower().endswith("headers") or (name.lower().endswith("headers") and len(value) == 2)
    for index, item in enumerate(value):
        before = value[index - 1] if index else None
        follows_its_name = isinstance(before, str) and (before.startswith("--") or is_header_pair)
        yield index, item, before if follows_its_name else name, parent  # type: ignore[misc]


def _leaves(value: Any, name: str, parent: str) -> Iterator[tuple[Any, bool]]:
    if not isinstance(value, Mapping | list | tuple):
        yield value, _is_secret(name, value, parent)
        return
    for _, item, item_name, item_parent in _children(value, name, parent):
        yield from _leaves(item, item_name, item_parent)


def _without(value: Any, secrets: list[str], name: str, parent: str) -> Any:
    """What holds no secret is returned as it is, so it keeps its type."""
    if isinstance(value, Mapping | list | tuple):
        entries = {key: _without(item, secrets, *names) for key, item, *names in _children(value, name, parent)}
        if all(item is value[key] for key, item in entries.items()):
            return value
        return entries if isinstance(value, Mapping) else list(entries.values())
    if isinstance(value, FromEnvironment):
        value = value.as_written
    if _is_secret(name, value, parent):
        return WITHHELD
    if isinstance(value, str) and (text := redacted_text(value, secrets)) != value:
        return text
    return value


def _snake_case(name: str) -> str:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return "_".join(words).lower()


def _names_a_secret(name: str) -> bool:
    """Whether the name alone settles it."""
    name = _snake_case(name).removesuffix("s")
    return bool(_SECRET_NAME.search(name)) and not _DESCRIBING_NAME.search(name)


def _is_secret(name: str, value: Any, parent: str = "") -> bool:
    if type(value) is int:
        return _names_a_secret(name) and len(str(value)) >= 6  # a PIN, and not a count or a switch
    if not isinstance(value, str) or not value or _is_placeholder(value):
        return False
    if _names_a_secret(name):
        return True
    name = _snake_case(name)
    if parent.lower().endswith("headers"):
        return name not in _HARMLESS_HEADERS
    if parent == "env":
        return name.endswith(("token", "key"))
    # A "token" may be the tokenizer's, and a "key" may name a column. Then the value decides.
    if not _CREDENTIAL_CHARACTERS.fullmatch(value):
        return False
    name = name.removesuffix("s")
    if name.endswith("token"):
        return not (_VOCABULARY_NAME.search(name) or _WORD.fullmatch(value))
    if re.search(r"(^|_)(key|pass|pat)$", name):
        return not (_COLUMN_NAME.fullmatch(value) or _WORD.fullmatch(value))
    return False


def _is_placeholder(text: str) -> bool:
    return text == WITHHELD or bool(_REFERENCES_ONLY.fullmatch(text))


def _secret_spans(text: str) -> list[tuple[int, int]]:
    matches = [match for form in _SECRET_FORMS for match in form.finditer(text)]
    for form in _NAMED_FORMS:
        matches += [match for match in form.finditer(text) if _is_secret(match["name"], match["secret"])]
    # A user name alone is often a token. But `me:${env:PASSWORD}` has left its secret out already.
    matches = [match for match in matches if not re.fullmatch(r"[^:]*:\$\{env:\w+\}", match["secret"])]
    return [match.span("secret") for match in matches if not _is_placeholder(match["secret"])]


class StoredWithoutSecrets:
    """A base for training arguments. Trackers get `to_dict()`, and `training_args.bin` is a pickle."""

    def to_dict(self) -> dict[str, Any]:
        return _redacted_fields(super().to_dict())  # type: ignore[misc]

    def __getstate__(self) -> dict[str, Any]:
        return _redacted_fields(vars(self))

    # Copies would go through `__getstate__` too, and they must keep their secrets.

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def _redacted_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """`hub_token` is left as it is, since it already hides itself in both forms."""
    return redacted(fields) | {key: fields[key] for key in ("hub_token",) if key in fields}
