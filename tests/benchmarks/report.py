"""Printing and timing for the benchmarks."""

import time

from tests.shared_data import DATA, synthetic_set


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def shared_sets(names):
    """The (image, truth) pairs of each named set, or none if the evaluation data is absent."""
    if DATA.exists():
        return {name: synthetic_set(name) for name in names}
    print("\nThe rows for the evaluation data are left out: ../shared/data is not here.")
    return {}


def best_times(functions, repeats=9):
    """The least seconds of each, taken in turns so that a busy spell hits all alike."""
    best = dict.fromkeys(functions, float("inf"))
    for _ in range(repeats + 1):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best
