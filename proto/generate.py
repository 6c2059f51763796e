"""Write the stubs for the .proto files, or with --check, fail if the committed ones differ."""

import argparse
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent
OUTPUTS = ("--python_out=", "--grpc_python_out=", "--mypy_out=quiet:", "--mypy_grpc_out=quiet:")


def generate(into: Path) -> None:
    sources = sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("coflow_proto/v*/*.proto"))
    plugins = sysconfig.get_path("scripts") + os.pathsep + os.environ.get("PATH", "")
    subprocess.run(
        [sys.executable, "-m", "grpc_tools.protoc", "-I.", *(f"{out}{into}" for out in OUTPUTS), *sources],
        cwd=ROOT,
        env={**os.environ, "PATH": plugins},
        check=True,
    )


def stubs(root: Path) -> dict[Path, bytes]:
    return {path.relative_to(root): path.read_bytes() for path in root.glob("coflow_proto/v*/*_pb2*.py*")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    if not parser.parse_args().check:
        generate(ROOT.resolve())
        return
    with tempfile.TemporaryDirectory() as scratch:
        generate(Path(scratch))
        fresh, committed = stubs(Path(scratch)), stubs(ROOT)
    stale = sorted(str(path) for path in fresh | committed if fresh.get(path) != committed.get(path))
    if stale:
        sys.exit(f"These stubs are out of date; run `make stubs`: {', '.join(stale)}")


if __name__ == "__main__":
    main()
