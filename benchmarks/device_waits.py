"""How often each trainer makes the host wait for its device: `python benchmarks/device_waits.py`.

Counted on the tests' emulated device, so the figures do not depend on the machine.
"""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/helpers"))

from on_device import waits_of_both

from vlnorm_trl.runs.console import print_table


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for layers in (2, 8):
            stock, ours = waits_of_both(layers, folder)
            rows += [(name, layers, stock[name], ours[name]) for name in stock]
    print_table(("", "layers", "GRPOTrainer", "ours"), rows)


if __name__ == "__main__":
    main()
