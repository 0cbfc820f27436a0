"""The built-in studies, and the study file that ``jcc-pyomo init`` writes."""

from __future__ import annotations

import os
from pathlib import Path

from jcc_pyomo.study.data import NOTICE, SIMBENCH_AUGUST

_HERE = Path(__file__).parent
STUDIES = {name: _HERE / f"{name}.toml" for name in ("ieee37", "ieee37-three-phase", "paper")}
_STARTER = {
    "study.toml": _HERE / "starter.toml",
    "profiles.csv": SIMBENCH_AUGUST,
    "profiles-notice.txt": NOTICE,
}


def write_starter(folder: str | os.PathLike[str]) -> list[Path]:
    """Write a study file and its profiles to ``folder``, unless that would replace a file."""
    targets = {Path(folder, name): source for name, source in _STARTER.items()}
    if taken := [str(target) for target in targets if os.path.lexists(target)]:
        raise ValueError(
            f"nothing was written, so as not to replace {', '.join(taken)}. "
            "Name another folder: jcc-pyomo init DIR"
        )
    Path(folder).mkdir(parents=True, exist_ok=True)
    for target, source in targets.items():
        with target.open("xb") as file:
            file.write(source.read_bytes())
    return list(targets)
