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
    wanted = {"gpuproj/py.typed", *(f"gpuproj/kernels/{file.name}" for file in (ROOT / "kernels").iterdir())}
    strays = {name for name in names if not re.match(r"gpuproj(/|-.*\.dist-info/)", name)}
    if wanted - names or strays:
        sys.exit(f"the wheel lacks {sorted(wanted - names)} and should not hold {sorted(strays)}")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command: str | Path) -> None:
            subprocess.run(command, cwd=folder, check=True)

        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        (wheel,) = folder.glob("*.whl")
        check_contents(wheel)
        venv.create(folder / "env", with_pip=True)
        python = folder / "env/bin/python"
        run(python, "-m", "pip", "install", "--quiet", wheel)
        run(python, "-c", re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0])
        run(python, "-c", USES_THE_KERNELS)
        run(python, ROOT / "examples/demo.py")
        run(folder / "env/bin/gpuproj", "info")


if __name__ == "__main__":
    main()
