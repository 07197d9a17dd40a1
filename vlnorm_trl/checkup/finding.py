"""One row of the table that `vlnorm check` prints."""

from typing import NamedTuple


class Finding(NamedTuple):
    result: str
    cure: str = ""  # empty if the check passed
