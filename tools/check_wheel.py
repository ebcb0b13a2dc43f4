"""Builds the wheel from the source archive, installs it in an empty environment, and uses it outside the checkout."""

import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
USES_THE_KERNELS = "from gpuproj.backends.cuda import sources; assert 'KERNEL' in sources.source('steps.cu')"


def check_contents(wheel: Path) -> None:
    names = set(zipfile.ZipFile(wheel).namelist())
    for_gpus = (file for file in (ROOT / "kernels").rglob("*.*") if file.parent.name != "cpu")
    wanted = {"gpuproj/py.typed", *(f"gpuproj/{file.relative_to(ROOT).as_posix()}" for file in for_gpus)}
    strays = {name for name in names if not re.match(r"gpuproj(/|-.*\.dist-info/)|_gpuproj_kernels\.", name)}
    if wanted - names or strays:
        sys.exit(f"the wheel lacks {sorted(wanted - names)} and should not hold {sorted(strays)}")


def check_libraries(wheel: Path) -> None:
    """A wheel that needs a library of the machine that built it gets no manylinux tag."""
    report = subprocess.check_output([sys.executable, "-m", "auditwheel", "show", wheel], text=True)
    print(report)
    if not re.search(r'consistent with the following platform tag: "manylinux_', " ".join(report.split())):
        sys.exit("the wheel would not work on other machines")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command: str | Path) -> None:
            subprocess.run(command, cwd=folder, check=True)

        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        (wheel,) = folder.glob("*.whl")
        check_contents(wheel)
        if sys.platform == "linux":
            check_libraries(wheel)
        venv.create(folder / "env", with_pip=True)
        python = folder / "env/bin/python"
        run(python, "-m", "pip", "install", "--quiet", wheel)
        run(python, "-c", re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0])
        run(python, "-c", USES_THE_KERNELS)
        run(python, ROOT / "examples/demo.py")
        run(folder / "env/bin/gpuproj", "info")


if __name__ == "__main__":
    main()
