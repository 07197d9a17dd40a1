"""`accelerate launch -m vlnorm_trl.train --config RECIPE [--key value ...]`, the same as `vlnorm train`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
