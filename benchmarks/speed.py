"""All figures for speed and memory, as ratios from one run: ``python -m benchmarks.speed``.

Names after the command pick parts, as in ``python -m benchmarks.speed update memory``.
"""

import argparse

from benchmarks import memory, speed_digits, speed_fits, speed_paper, speed_update

PARTS = {
    "fits": speed_fits,
    "update": speed_update,
    "memory": memory,
    "digits": speed_digits,
    "paper": speed_paper,
}


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    print("| case | measured | target |\n|---|---|---|")
    for name in names:
        for case, figure, target in PARTS[name].rows():
            print(f"| {case} | {figure:.2f} | {target} |", flush=True)


if __name__ == "__main__":
    main()
