"""python -m fuzz SECONDS [TARGET]: each target in turn. A finding is saved in .fuzz/."""

import subprocess
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["fhir_audit", "fuzz"]):
    from .targets import TARGETS, WORDS


def run(name, seconds):
    target, seeds = TARGETS[name]
    corpus, words = Path(".fuzz", name), Path(".fuzz", "words")
    corpus.mkdir(parents=True, exist_ok=True)
    for n, seed in enumerate(seeds):
        (corpus / f"seed-{n}").write_bytes(seed)
    spelled = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS)
    words.write_text("".join(f'"{word}"\n' for word in spelled))
    options = [f"-max_total_time={seconds}", f"-dict={words}", f"-artifact_prefix=.fuzz/{name}-"]
    options += ["-timeout=10", "-verbosity=0", "-print_final_stats=1"]
    print(f"fuzzing {name} for {seconds} s", flush=True)
    atheris.Setup(["fuzz", str(corpus), *options], target)
    atheris.Fuzz()


if __name__ == "__main__":
    seconds, *chosen = sys.argv[1:]
    if chosen:
        run(chosen[0], seconds)
    else:  # libFuzzer ends its process
        command = [sys.executable, "-m", "fuzz", seconds]
        failed = [name for name in TARGETS if subprocess.run([*command, name]).returncode]
        sys.exit(f"findings in {', '.join(failed)}" if failed else 0)
