"""``python -m benchmarks [PART...]``. Choose rows with ``peers:ROW`` or ``release:WORD``."""

import sys
import warnings
from importlib import import_module

PARTS = [
    "peers",
    "budgets",
    "designer",
    "export",
    "imaging",
    "latency",
    "optimiser",
    "release",
    "scale",
    "selector",
    "sources",
    "wide",
]

chosen = [argument.split(":") for argument in sys.argv[1:] or PARTS]
if any(part not in PARTS or (rows and part not in ("peers", "release")) for part, *rows in chosen):
    sys.exit(f"Choose from: {', '.join(PARTS)}, peers:ROW or release:WORD")
warnings.simplefilter("ignore")
for part, *rows in chosen:
    print(f"\n## {part}\n", flush=True)
    import_module(f"benchmarks.{part}").run(*rows)
