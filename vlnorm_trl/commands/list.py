"""`vlnorm list`"""

from argparse import Namespace

from .. import shipped
from ..runs.console import print_table


def run(options: Namespace) -> None:
    for kind, title in ((shipped.RECIPES, "recipe"), (shipped.ACCELERATE_CONFIGS, "accelerate config")):
        first_lines = {name: path.read_text("utf-8").splitlines()[0] for name, path in shipped.files(kind).items()}
        print_table([title, ""], [(name, line.removeprefix("# ")) for name, line in first_lines.items()])
