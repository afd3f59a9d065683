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


def build_driver(folder, compiler):
    flags = ["-std=c99", "-O3", "-Wall", "-Wextra", "-Werror", f"-I{SOURCES}"]
    subprocess.run([*compiler, *flags, HERE / "driver.c", SOURCES / "gf256.c", "-o", folder / "driver"], check=True)
    return folder / "driver"


def check_products(command, cases):
    products = b"".join(
        struct.pack("<3I", len(out), *rows.shape) + out.tobytes() + coefficients.tobytes() + rows.tobytes()
        for out, coefficients, rows, _ in cases
    )
    run = subprocess.run(command, input=products, stdout=subprocess.PIPE, check=True, timeout=120)
    assert run.stdout == b"".join(expected.tobytes() for *_, expected in cases)


@pytest.fixture(scope="module")
def gfni_driver(tmp_path_factory):
    compiler = shlex.split(os.environ.get("CC", "cc")) + shlex.split(os.environ.get("CFLAGS", ""))
    if "avx2" not in kernel.AVAILABLE or sys.platform == "win32" or not shutil.which(compiler[0]):
        pytest.skip("needs AVX2, and GCC or Clang")
    return build_driver(tmp_path_factory.mktemp("gfni"), [*compiler, "-include", HERE / "gfni_model.h"])


def test_neon_under_qemu(tmp_path, product_cases):
    if not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")):
        pytest.skip("needs aarch64-linux-gnu-gcc and qemu-aarch64")
    driver = build_driver(tmp_path, ["aarch64-linux-gnu-gcc", "-static"])
    check_products(["qemu-aarch64", driver, "neon"], product_cases)


def test_gfni_on_a_model(gfni_driver, product_cases):
    check_products([gfni_driver, "gfni"], product_cases)


def test_a_path_with_wrong_products_is_not_offered(gfni_driver, product_cases, monkeypatch):
    monkeypatch.setenv("GFNI_MODEL_FAULT", "1")
    run = subprocess.run([gfni_driver, "gfni"], input=b"", capture_output=True, timeout=120)
    assert b"no such path" in run.stderr
    check_products([gfni_driver, "avx2"], product_cases)
