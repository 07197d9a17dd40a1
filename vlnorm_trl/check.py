"""`accelerate launch -m vlnorm_trl.check --config RECIPE [--key value ...]`, the same as `vlnorm check`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main(["check", *sys.argv[1:]]))
