"""Run the named benchmarks, or all of them, each in a process of its own."""

import subprocess
import sys

NAMES = (
    "speed",
    "solvers",
    "live",
    "tiles",
    "scene",
    "volumes",
    "folder",
    "findings",
    "check",
    "accuracy",
    "exponents",
    "measuring",
    "sensors",
    "beyond",
    "signature",
    "trained",
    "saved",
    "auto",
    "peers",
    "paper",
)

for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"There is no benchmark {name!r}. Choose from {', '.join(NAMES)}.")
    print(f"\n## {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"tests.benchmarks.{name}"], check=True)
