"""Read every file in a folder, in a process with capped memory and processor time. Prints what became of each."""

import json
import logging
import resource
import sys
from pathlib import Path

from ncc_pipeline import NccError, Settings
from ncc_pipeline.formats.reading import ReadOptions, open_source

SECONDS, BYTES = 120, 1500 << 20


def outcome(path):
    try:
        source = open_source(path, ReadOptions(fps=30 if "frames" in path.name else None))
        list(source.fragments(Settings(**source.settings_with({})), flat=False))
        source.rows()
    except NccError as error:
        return f"refused: {error}"
    except BaseException as error:  # a panic of Polars is no Exception
        return f"crashed: {error!r:.300}"
    return "read"


if __name__ == "__main__":
    logging.disable()
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    outcomes = {}
    for path in sorted(Path(sys.argv[1]).iterdir()):
        outcomes[path.name] = outcome(path)
        # Polars reserves far more address space than it uses, so a limit on that would say nothing.
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        if peak > BYTES:
            sys.exit(f"{path.name} took {peak:,} bytes")
    print(json.dumps(outcomes))
