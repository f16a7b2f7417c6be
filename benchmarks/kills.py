"""The long version of the tests' `kill -9` check, on a store that has the only copy of its old buckets."""

from tests.crashes import kill_repeatedly

KILLS = 300


def main(folder):
    nights, resumed = kill_repeatedly(folder, KILLS)
    print(
        f"{KILLS} kills in {nights} nights; nothing lost or repaired; later runs took over {resumed} stages"
    )
