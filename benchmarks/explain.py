"""How soon `ivflow explain` answers, on Spotify."""

from benchmarks.measure import IMPORTS, IVFLOW, measure, python, ratio, side_by_side, start_spotify


def main(folder):
    start_spotify(folder)
    measure([IVFLOW, "run", "--direct"], folder)
    ratio(
        "explain", *side_by_side([IVFLOW, "explain", "sleep"], python(IMPORTS), folder, 15), "imports alone"
    )
