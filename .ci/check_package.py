"""Install the wheel, and then the git repository, in a clean environment, and run a fit in each."""

import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MODEL = "healthy->ill, healthy->dead, ill->dead"
FIND_PACKAGE = "import jaxmsm; print(jaxmsm.__path__[0])"


def run(*command: str | Path, cwd: Path) -> str:
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def check(source: str | Path, folder: Path, out: str) -> None:
    python = folder / "env" / "bin" / "python"
    run(python, "-m", "pip", "install", "--quiet", source, cwd=folder)
    package = Path(run(python, "-c", FIND_PACKAGE, cwd=folder).strip())
    assert package.resolve().is_relative_to(folder.resolve())
    assert (package / "py.typed").exists()
    options = ["--model", MODEL, "--exact", "dead", "--out", out]
    run(
        python.with_name("jaxmsm"),
        "fit",
        package / "datasets" / "example.csv",
        *options,
        cwd=folder,
    )
    assert json.loads((folder / out / "summary.json").read_text())["converged"]
    assert "healthy" in (folder / out / "report.html").read_text(encoding="utf-8")
    run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "jaxmsm", cwd=folder)
    print(f"Installed from {out}, and certified the example.")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
        venv.create(folder / "env", with_pip=True)
        check(next(folder.glob("*.whl")), folder, "wheel")
        check(f"git+{ROOT.as_uri()}", folder, "git")


if __name__ == "__main__":
    main()
