"""The SIMD paths that this CPU may lack, against galois: NEON under qemu, and GFNI on a model of its instruction."""

import os
import shlex
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from tddnc.coding import kernel

HERE = Path(__file__).parent
SOURCES = HERE.parents[1] / "tddnc" / "coding" / "c"


@pytest.fixture
def check_path(tmp_path, product_cases):
    def check(name, compiler, emulator=()):
        driver = tmp_path / "driver"
        flags = ["-std=c99", "-O3", "-Wall", "-Wextra", "-Werror", f"-I{SOURCES}"]
        subprocess.run([*compiler, *flags, HERE / "driver.c", SOURCES / "gf256.c", "-o", driver], check=True)
        products = b"".join(
            struct.pack("<3I", len(out), *rows.shape) + out.tobytes() + coefficients.tobytes() + rows.tobytes()
            for out, coefficients, rows, _ in product_cases
        )
        run = subprocess.run([*emulator, driver, name], input=products, stdout=subprocess.PIPE, check=True, timeout=120)
        assert run.stdout == b"".join(expected.tobytes() for *_, expected in product_cases)

    return check


def test_neon_under_qemu(check_path):
    if not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")):
        pytest.skip("needs aarch64-linux-gnu-gcc and qemu-aarch64")
    check_path("neon", ["aarch64-linux-gnu-gcc", "-static"], ["qemu-aarch64"])


def test_gfni_on_a_model(check_path):
    compiler = shlex.split(os.environ.get("CC", "cc")) + shlex.split(os.environ.get("CFLAGS", ""))
    if "avx2" not in kernel.AVAILABLE or sys.platform == "win32" or not shutil.which(compiler[0]):
        pytest.skip("needs AVX2, and GCC or Clang")
    check_path("gfni", [*compiler, "-include", HERE / "gfni_model.h"])
