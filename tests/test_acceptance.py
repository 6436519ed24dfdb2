import subprocess
import sys

from .support.shared import shared


def test_the_acceptance_cases_pass():
    done = subprocess.run(
        [sys.executable, "-B", shared("acceptance/cases.py")], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.rstrip().endswith(" passed, 0 failed")
