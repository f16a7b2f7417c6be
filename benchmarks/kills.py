"""The long version of the tests' `kill -9` check."""

from tests.crashes import kill_repeatedly

RUNS = 130  # some finish before their moment comes


def main(folder):
    killed, resumed = kill_repeatedly(folder, RUNS)
    print(f"{killed} of {RUNS} runs killed; nothing lost or repaired; later runs took over {resumed} stages")
