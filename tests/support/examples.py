import re
import subprocess
import sys
from pathlib import Path


def run_example(name):
    """The figures on each line that it prints."""
    script = Path(__file__).parents[2] / "examples" / f"{name}.py"
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=280)
    assert result.returncode == 0 and "Traceback" not in result.stderr, result.stderr
    lines = [line.partition(":")[2] for line in result.stdout.splitlines()]
    return [[float(figure) for figure in re.findall(r"(?<= )[\d.]+", line)] for line in lines]
