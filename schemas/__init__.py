"""What is stored: the tables and their contracts, the migrations, the views and their comments."""

from importlib.resources import files
from itertools import groupby


def resource(name: str) -> str:
    """The text of a file of this package."""
    return (files(__name__) / name).read_text("utf-8")


def migrations() -> list[str]:
    """The scripts from format 0 to 1, from 1 to 2, and so on. Each joins the files that have its number."""
    names = sorted(file.name for file in (files(__name__) / "migrations").iterdir())
    numbered = groupby(names, lambda name: name.partition("_")[0])
    return ["\n".join(resource(f"migrations/{name}") for name in each) for _, each in numbered]
