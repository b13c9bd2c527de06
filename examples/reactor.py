"""A stand-in for a legacy simulator: it reads a file, prints five digits, crashes and hangs.

Usage: ``python reactor.py INPUT``, where INPUT holds the rates k1 and k2 of the reactions
A → B → C, and the first amount of A. It prints the time and the amounts of A and B.
"""

import random
import sys
import time

STEP, STEPS_PER_LINE, LINES = 0.01, 40, 20


def main() -> None:
    """Integrate by explicit Euler steps, as old programs do."""
    with open(sys.argv[1]) as file:
        k1, k2, a = map(float, file.read().split())
    luck = random.random()
    if luck < 0.05:
        time.sleep(3600)
    if luck > 0.95:
        sys.exit("reactor: lost the connection to the licence server")
    if max(k1, k2) * STEP > 1:
        sys.exit("reactor: the time step is unstable")
    b = 0.0
    for line in range(1, LINES + 1):
        for _ in range(STEPS_PER_LINE):
            a, b = a - STEP * k1 * a, b + STEP * (k1 * a - k2 * b)
        print(f"{line * STEPS_PER_LINE * STEP:.1f} {a:.4e} {b:.4e}")


if __name__ == "__main__":
    main()
