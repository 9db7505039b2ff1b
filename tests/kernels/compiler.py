"""Compiling the C++ for checks. As a program, it treats every warning as an error."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

from torch_alpdsn.kernels import build

CXX = os.environ.get("CXX", "c++")


def run(target, *arguments):
    subprocess.run([CXX, *build.flags(target), *map(str, arguments)], check=True)


def sanitized(target, folder):
    path = folder / f"_{target}.so"
    options = "-O0", "-fsanitize=address", "-shared", "-fPIC"
    run(target, *options, *build.sources(), "-o", path, "-ldl")
    return path


def runtime(name):
    return subprocess.check_output([CXX, f"-print-file-name={name}"], text=True).strip()


if __name__ == "__main__":
    strict = "-Wall", "-Wextra", "-Wshadow=local", "-Werror", "-c", "-o", os.devnull
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(run, t, *strict, s) for t in build.targets() for s in build.sources()]
    for job in jobs:
        job.result()
