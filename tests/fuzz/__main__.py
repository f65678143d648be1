"""Run a target under atheris, or again on an input that it has found.

python -m tests.fuzz TARGET SECONDS
python -m tests.fuzz TARGET FILE
"""

import sys
from importlib import import_module
from pathlib import Path

from tests.fuzz import TARGETS

LIMITS = ["-max_len=2048", "-timeout=5", "-rss_limit_mb=512"]


def fuzz(name, seconds):
    import atheris

    with atheris.instrument_imports(include=["store", "lmtp_deliver"]):
        target = import_module(f"tests.fuzz.{name}")
    corpus = Path("build/fuzz", name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], *LIMITS, *flags, str(corpus)], target.run)
    atheris.Fuzz()


match sys.argv[1:]:
    case [name, seconds] if name in TARGETS and seconds.isdigit():
        fuzz(name, seconds)
    case [name, path] if name in TARGETS:
        import_module(f"tests.fuzz.{name}").run(Path(path).read_bytes())
    case _:
        sys.exit(f"{__doc__}\nTARGET is one of: {', '.join(TARGETS)}")
