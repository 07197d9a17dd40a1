"""Keeping secrets out of what a run stores, and out of what it publishes. There is one rule for each.

- `redacted` is for the user's own disk. It withholds only what is surely a secret, since later commands need the rest.
- `without_private_values` is for others. It withholds every value of `env`, and of the `args` of the user's own code.

A value that came from the environment is stored as the reference that named it, whether it is secret or not.
"""

import copy
import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

WITHHELD = "<withheld>"
MIN_SECRET_LENGTH = 8  # a shorter text is not searched for in other values, where it could stand by chance

# The last words of a name, in snake case. `key` and `token` alone are not here: they may name a column or a word.
_SECRET_NAME = re.compile(
    r"(^|_)(secret|passw(or)?d|passphrase|credential|auth|authorization"
    r"|(api|access|auth|hf|hub|private|refresh|secret|subscription)_?(key|token))s?$"
)
_NAMES_IN_A_QUERY = ("token", "sig", "signature", "x-amz-signature", "x-goog-signature")
_HARMLESS_HEADERS = ("accept", "accept-encoding", "content-type", "user-agent")
# The keys of these mappings are labels that the user chose, so they say nothing about their values.
_LABELLED_MAPPINGS = ("eval_datasets", "environment_factory", "dataset_columns", "columns")
_LIBRARIES = ("vlnorm_rewards", "trl", "transformers")  # the arguments of their code are ordinary settings

_REFERENCE = r"\$\{env:\w+\}"
# Keys whose forms TRL's `redact_secrets` lacks. It also wants more characters after `sk-` and `hf_`.
_KEY_FORMS = re.compile(
    r"(?<![\w/-])(?P<secret>(sk|xai|glpat)-[\w-]{16,}|(hf|gsk)_[A-Za-z0-9]{20,}|eyJ[\w-]{8,999}\.[\w-]+\.[\w-]+)"
)
# The group `secret` of each pattern is withheld, wherever it stands in a text.
_SECRET_FORMS = [
    re.compile(r"://(?P<secret>[^/?\s]+)@"),
    re.compile(r"[?&]key=(?P<secret>[\w-]{16,})"),
    re.compile(r"\bBearer (?![a-z]+\b(?!-))(?P<secret>[\w.+/=~-]{8,})"),
    _KEY_FORMS,
]
# Here `secret` is withheld if `name` says so: a URL's query, a command's option, JSON, and a header's line.
_NAMED_FORMS = {
    "query": re.compile(r"[?&](?P<name>[\w-]{1,60})=(?P<secret>[^&;#\s]+)"),
    "assignment": re.compile(r"(^|[;#\s])(?P<name>[\w-]{1,60})=(?P<secret>[^&;#\s]+)"),
    "option": re.compile(r"(^|\s)--(?P<name>[\w-]{1,60}) (?P<secret>[^\s-]\S*)"),
    "json": re.compile(r'"(?P<name>[\w-]{1,60})"\s*:\s*"(?P<secret>[^"]+)"'),
    "line": re.compile(r"\A(?P<name>[\w-]{1,60}): (?P<secret>(\w+ )?\S+)\Z"),
}


class FromEnvironment(str):
    """A text whose `${env:NAME}` references have been filled in. `as_written` still has them."""

    as_written: str


def redacted(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `settings` to store on the user's own disk.

    For example, `{"args": {"api_key": "abc", "url": "https://me:pw@host/v1"}}` becomes
    `{"args": {"api_key": "<withheld>", "url": "https://<withheld>@host/v1"}}`.
    """
    return _without(dict(settings), secrets_in(settings), name="", parent="")


def without_private_values(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a recipe's `settings` to publish. The names under `env` and `args` stay, and so does `${env:NAME}`.

    For example, `{"path": "mine.judge", "args": {"retries": 3}}` becomes
    `{"path": "mine.judge", "args": {"retries": "<withheld>"}}`.
    """
    public = copy.deepcopy(redacted(settings))
    for values in list(_private_mappings(public)):
        values.update({name: WITHHELD for name, value in values.items() if not re.fullmatch(_REFERENCE, str(value))})
    return public


def with_digests_of_private_values(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `settings` that can be published, and that still differs from that of other settings."""
    public = copy.deepcopy(redacted(settings))
    for values in list(_private_mappings(public)):
        digests = {name: hashlib.sha256(repr(value).encode()).hexdigest()[:8] for name, value in values.items()}
        values.update({name: f"<digest {digest}>" for name, digest in digests.items()})
    return public


def private_texts(settings: Mapping[str, Any]) -> list[str]:
    """The texts that `without_private_values` withholds, and that are distinctive enough to be searched for."""
    leaves = [value for values in _private_mappings(dict(settings)) for value, _ in _leaves(values, "", "")]
    return [*secrets_in(settings), *(text for text in leaves if isinstance(text, str) and _is_searchable(text))]


def _private_mappings(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        library, dot, _ = str(value.get("path")).partition(".")  # a name without a dot is one of TRL's rewards
        if isinstance(value.get("args"), dict) and dot and library not in _LIBRARIES:
            yield value["args"]
        if isinstance(value.get("env"), dict):
            yield value["env"]
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _private_mappings(item)


def agrees(stored: Any, value: Any) -> bool:
    """Whether `stored` is `value`, as far as can be told. What was withheld may have been anything."""
    if isinstance(stored, str) and WITHHELD in stored:
        return bool(re.fullmatch(".*".join(map(re.escape, stored.split(WITHHELD))), str(value), re.DOTALL))
    if isinstance(stored, Mapping) and isinstance(value, Mapping):
        return stored.keys() == value.keys() and all(agrees(stored[key], value[key]) for key in stored)
    if isinstance(stored, list) and isinstance(value, list):
        return len(stored) == len(value) and all(map(agrees, stored, value))
    return bool(stored == value)


def secrets_in(settings: Mapping[str, Any]) -> list[str]:
    """The secrets that are distinctive enough to be searched for in other text, longest first."""
    found: set[str] = set()
    for value, is_secret in _leaves(settings, name="", parent=""):
        if is_secret:
            found.add(str(value))
        elif isinstance(value, str):
            found.update(value[start:end] for start, end in _secret_spans(value))
    return sorted(filter(_is_searchable, found), key=len, reverse=True)


def _is_searchable(text: str) -> bool:
    """An ordinary word, such as a password that is "solution", would match values that are no secret."""
    return (
        len(text) >= MIN_SECRET_LENGTH and not re.fullmatch(r"[A-Za-z][a-z]{,12}", text) and not _is_placeholder(text)
    )


def redacted_text(text: str, secrets: list[str]) -> str:
    """`text` without the given secrets, and without any that their form gives away."""
    for secret in secrets:
        text = text.replace(secret, WITHHELD)
    end_of_last = len(text)
    for start, end in sorted(_secret_spans(text), reverse=True):
        if start < end_of_last:
            text = text[:start] + WITHHELD + text[min(end, end_of_last) :]
            end_of_last = start
    return _without_known_keys(text)


def holds_a_key(text: str) -> bool:
    """Whether a file's text has a well-known form of key, or the value of a secret environment variable."""
    return bool(_KEY_FORMS.search(text)) or _without_known_keys(text) != text


def _without_known_keys(text: str) -> str:
    from trl.trainer.utils import redact_secrets  # only now, since the import takes seconds

    by_trl = redact_secrets(text)
    return text if by_trl == text else by_trl.replace("<REDACTED>", WITHHELD)


def _children(value: Any, name: str, parent: str) -> Iterator[tuple[Any, Any, str, str]]:
    """The key, value, name and parent's name of each entry of a mapping or a list."""
    if isinstance(value, Mapping):
        # A pair may be written as {name: api_key, value: ...}.
        label = value.get("name") or value.get("key") if "value" in value else None
        for key, item in value.items():
            if name in _LABELLED_MAPPINGS or (label and key != "value"):
                yield key, item, "", ""
            elif _names_a_secret(name):  # as in `credentials: {user: ..., pin: ...}`
                yield key, item, name, parent
            else:
                yield key, item, str(label or key), name
        return
    is_a_header = parent.lower().endswith("headers") and len(value) == 2  # written as [name, value]
    for index, item in enumerate(value):
        before = value[index - 1] if index else None
        if isinstance(before, str) and (is_a_header or before.startswith("--")):  # or as in [judge, --api-key, ...]
            yield index, item, before, parent
        else:
            yield index, item, name, name if isinstance(item, list | tuple) else ""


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


def _names_a_secret(name: str) -> bool:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return bool(_SECRET_NAME.search("_".join(words).lower()))


def _is_secret(name: str, value: Any, parent: str) -> bool:
    if type(value) is int:
        return _names_a_secret(name) and len(str(value)) >= 6  # a PIN, and not a count or a switch
    if not isinstance(value, str) or not value or _is_placeholder(value):
        return False
    if _names_a_secret(name):
        return True
    name, parent = name.lower(), parent.lower()
    if parent == "headers" or (parent.endswith("headers") and "-" in name):  # and not `section_headers: {plan: ...}`
        return name not in _HARMLESS_HEADERS
    if parent == "query":
        return name in _NAMES_IN_A_QUERY
    if parent == "env":
        return name.endswith(("token", "key"))
    return parent == "model_init_kwargs" and name == "token"


def _is_placeholder(text: str) -> bool:
    return text == WITHHELD or bool(re.fullmatch(rf"(\w+ )?({_REFERENCE}:?)+", text))


def _secret_spans(text: str) -> list[tuple[int, int]]:
    matches = [match for form in _SECRET_FORMS for match in form.finditer(text)]
    for place, form in _NAMED_FORMS.items():
        matches += [match for match in form.finditer(text) if _is_secret(match["name"], match["secret"], place)]
    # A user name alone is often a token. But `me:${env:PASSWORD}` has left its secret out already.
    matches = [match for match in matches if not re.fullmatch(rf"[^:]*:{_REFERENCE}", match["secret"])]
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
