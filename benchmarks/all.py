"""Run the benchmarks one after another, each in a process of its own.

python benchmarks/all.py [--list] [NAME ...]

A benchmark is a script in this folder that tests for `__name__ == "__main__"`. The other modules are their helpers.
The exit status is 0 if all passed, 1 if any failed, and 2 for an unknown name.
"""

import argparse
import ast
import signal
import subprocess
import sys
import time
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def discover(folder: Path) -> dict[str, str]:
    """Each benchmark's name, and the first line of its docstring. Nothing is imported."""
    found = {}
    for path in sorted(folder.glob("*.py")):
        if path.name == Path(__file__).name:
            continue
        try:
            module = ast.parse(path.read_bytes())
        except SyntaxError as error:
            found[path.stem] = f"Cannot be read: {error.msg}."  # It stays, so that it fails rather than goes missing.
            continue
        if any(isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'" for node in module.body):
            found[path.stem] = (ast.get_docstring(module) or "").partition("\n")[0]
    return found


def verdict(status: int) -> str:
    if status < 0:
        return f"FAILED by signal {-status} ({signal.strsignal(-status)})"
    return f"FAILED with status {status}" if status else "passed"


def main(arguments: list[str], folder: Path = FOLDER) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="all by default")
    parser.add_argument("--list", action="store_true", help="say what each measures, and run none")
    options, found = parser.parse_args(arguments), discover(folder)
    names = list(dict.fromkeys(Path(name).name.removesuffix(".py") for name in options.names or found))
    if unknown := [name for name in names if name not in found]:
        parser.error(f"there is no benchmark {', '.join(unknown)}. Choose from {', '.join(found)}.")
    width = max(map(len, names), default=0)
    if options.list:
        print(*(f"{name:{width}}  {found[name]}" for name in names), sep="\n")
        return 0
    lines, passed = [], 0
    for name in names:
        print(f"\n== {name}: {found[name]}\n", flush=True)
        started = time.monotonic()
        status = subprocess.run([sys.executable, folder / f"{name}.py"], check=False).returncode
        lines.append(f"{name:{width}}  {time.monotonic() - started:6.0f} s  {verdict(status)}")
        passed += status == 0
    print(f"\n== {passed} of {len(names)} passed\n", *lines, sep="\n")
    return int(passed < len(names))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
