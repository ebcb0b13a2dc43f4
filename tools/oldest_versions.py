"""Prints requirements for the oldest versions that pyproject.toml allows, of all that the tests on a CPU need."""

import tomllib
from pathlib import Path

EXTRAS = "files", "plot", "dask"


def main() -> None:
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    project, groups = settings["project"], settings["dependency-groups"]
    extras = (requirement for name in EXTRAS for requirement in project["optional-dependencies"][name])
    for requirement in (*project["dependencies"], *extras, *groups["partners"]):
        print(requirement.replace(">=", "=="))


if __name__ == "__main__":
    main()
