"""The long version of the tests' check of flipped bits."""

from tests.flips import flip_repeatedly

FLIPS = 300


def main(folder):
    outcomes = flip_repeatedly(folder, FLIPS, seed=1)
    print("| the part is then read by | outcome | flips |\n|---|---|---|")
    for (reader, outcome), count in sorted(outcomes.items()):
        print(f"| {reader} | {outcome} | {count} |")
    silent = sum(count for (_, outcome), count in outcomes.items() if outcome == "changed silently")
    print(f"\n{silent} of {FLIPS} flipped bits changed a result silently")
