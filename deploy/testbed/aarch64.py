"""An emulated 64-bit ARM Python with only a node's libraries, from Debian's packages and PyPI's wheels.

apt gets a state folder of its own, so the machine's packages and architectures stay as they are.
"""

import shutil
import subprocess
import sys
from pathlib import Path

EMULATOR = "qemu-aarch64-static"
LIBRARIES = ("msgpack", "numpy", "pyzmq", "scipy")


def missing_requirement() -> str | None:
    absent = [tool for tool in (EMULATOR, "apt-get", "dpkg") if not shutil.which(tool)]
    return f"needs {', '.join(absent)}" if absent else None


def _run(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)


def _interpreter(folder: Path) -> Path:
    return (folder / "root/usr/bin/python3").resolve()


def _fetch(folder: Path) -> None:
    apt = folder / "apt"
    for part in ("lists/partial", "archives/partial"):
        (apt / part).mkdir(parents=True)
    (apt / "status").touch()
    options = {"APT::Architecture": "arm64", "APT::Architectures::": "arm64", "APT::Sandbox::User": "root"}
    options |= {"Dir::State": str(apt), "Dir::State::status": str(apt / "status"), "Dir::Cache": str(apt)}
    flags = [part for key, value in options.items() for part in ("-o", f"{key}={value}")]
    _run("apt-get", *flags, "update")
    _run(
        "apt-get",
        *flags,
        "install",
        "-y",
        "--download-only",
        "--no-install-recommends",
        "python3",
        "libstdc++6",
    )
    for package in (apt / "archives").glob("*.deb"):
        _run("dpkg", "-x", package, folder / "root")
    shutil.rmtree(apt)
    if not (folder / "root/lib").exists():
        (folder / "root/lib").symlink_to("usr/lib")
    version = _interpreter(folder).name.removeprefix("python")
    platforms = [f"--platform={tag}_aarch64" for tag in ("manylinux2014", "manylinux_2_27", "manylinux_2_28")]
    wheels = [*platforms, "--python-version", version, "--only-binary=:all:", "--no-compile"]
    _run(sys.executable, "-m", "pip", "install", "-q", *wheels, "--target", folder / "site", *LIBRARIES)


def emulated_python(folder: Path, code: Path) -> list[str]:
    """The command of a Python that also imports from `code`. Its files are fetched once, into `folder`."""
    if not (folder / "complete").exists():
        shutil.rmtree(folder, ignore_errors=True)
        _fetch(folder)
        (folder / "complete").touch()
    root = folder / "root"
    variables = [f"PYTHONHOME={root}/usr", f"PYTHONPATH={folder}/site:{code}", "OPENBLAS_NUM_THREADS=1"]
    # The processor of a Raspberry Pi 4.
    emulator = [EMULATOR, "-cpu", "cortex-a72", "-L", str(root)]
    # Without cached bytecode, every start would compile NumPy's sources under emulation.
    return [
        "env",
        "-u",
        "PYTHONDONTWRITEBYTECODE",
        *variables,
        *emulator,
        str(_interpreter(folder)),
        "-S",
        "-P",
    ]
