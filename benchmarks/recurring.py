"""What a run with nothing to do costs, on Spotify."""

from benchmarks.measure import IMPORTS, IVFLOW, measure, python, ratio, side_by_side, start_spotify


def main(folder):
    start_spotify(folder)
    measure([IVFLOW, "run", "--direct"], folder)
    before = (folder / "ivflow.duckdb").stat().st_size
    ratio(
        "nothing to do", *side_by_side([IVFLOW, "run"], python(IMPORTS), folder, repeats=49), "imports alone"
    )
    after = (folder / "ivflow.duckdb").stat().st_size
    print(f"50 such runs: {before / 1e6:.1f} MB to {after / 1e6:.1f} MB, {after / before - 1:+.1%}")
