"""The long run of trials/kills.py: 200 kills lose and repeat nothing."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from trials.kills import trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        seen = trial(Path(scratch), args.kills, args.seed)
    recoveries = seen.pop("recoveries")
    print(f"{seen}\nevery event was used once, and the model equals an undisturbed run's bit for bit")
    print(
        f"{len(recoveries)} recoveries: median {np.median(recoveries):.1f} s, slowest {max(recoveries):.1f} s"
    )


if __name__ == "__main__":
    main()
