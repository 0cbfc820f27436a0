"""The public face of a study."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jcc_pyomo.study.builtin import STUDIES
from jcc_pyomo.study.config.loading import check_settings, read_toml
from jcc_pyomo.study.config.schema import StudyError, suggestion
from jcc_pyomo.study.config.study_inputs import build_case
from jcc_pyomo.study.operation.issued import IssuedDispatch, check_folder, write
from jcc_pyomo.study.operation.issuing import issue
from jcc_pyomo.study.results import Results
from jcc_pyomo.study.simulation import study_run


class Study:
    """A network, its profiles and the methods to compare on them, checked and ready to run.

    Parameters
    ----------
    settings : mapping
        The keys of a study file.
    net : pandapowerNet or Feeder, optional
        Takes the place of ``network.file`` or ``network.builtin``. It is not changed.
    profiles : mapping of str to DataFrame, optional
        Each takes the place of the file of ``[profiles.NAME]``.
    folder : path, optional
        What the paths in ``settings`` are relative to.

    Raises
    ------
    StudyError
        With every fault that was found, by key.

    Examples
    --------
    >>> from jcc_pyomo.study.data import simbench_august
    >>> settings = {
    ...     "network": {"builtin": "ieee37", "load_scaling": 0.25},
    ...     "pv": [{"bus": "741", "rating_mw": 1.5, "column": "PV1", "unit": "pu"}],
    ...     "methods": ["boole", "optimal"],
    ... }
    >>> study = Study(settings, profiles={"sun": simbench_august()})
    >>> print(study.run("results/mine"))  # doctest: +SKIP
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        *,
        net: Any = None,
        profiles: Mapping[str, pd.DataFrame] | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        if not isinstance(settings, Mapping):
            raise TypeError(
                f"settings must be a mapping of study keys, got {type(settings).__name__}. "
                "For a file, use Study.from_file"
            )
        frames = {} if profiles is None else profiles
        if not isinstance(frames, Mapping) or not all(
            isinstance(frame, pd.DataFrame) for frame in frames.values()
        ):
            raise TypeError('profiles must map names to DataFrames, as in {"pv": frame}')
        if net is not None and not (hasattr(net, "sgen") and hasattr(net, "load")):
            raise TypeError(f"net must be a pandapower net or a Feeder, got {type(net).__name__}")
        self._case = build_case(check_settings(settings, Path(folder), frames), net, frames)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        net: Any = None,
        profiles: Mapping[str, pd.DataFrame] | None = None,
        **changes: Any,
    ) -> Study:
        """Read a study file, or the built-in "ieee37", "ieee37-three-phase" or "paper".

        ``changes`` replace keys of the file, as ``epsilon=0.05``. A table changes only the keys
        that it names, as ``forecast={"errors": "gaussian"}``.
        """
        file = Path(path)
        if not file.is_file():
            if str(path) not in STUDIES:
                choices = [*STUDIES, *file.parent.glob("*.toml"), *file.glob("*.toml")]
                fault = (
                    f"is no study file or built-in study. {suggestion(path, choices, 'studies')}"
                )
                raise StudyError([fault], str(path))
            file = STUDIES[str(path)]
        try:
            settings = read_toml(file)
            for key, change in changes.items():
                merge = isinstance(change, Mapping) and isinstance(settings.get(key), dict)
                settings[key] = {**settings[key], **change} if merge else change
            return cls(settings, net=net, profiles=profiles, folder=file.parent)
        except StudyError as error:
            raise StudyError(error.faults, str(path)) from None

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        overwrite: bool = False,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: bool = False,
        classifier: Any = None,
    ) -> Results:
        """Train, dispatch each test step with each method, validate, and replay.

        Parameters
        ----------
        out : path, optional
            The folder for the results and the report. A run of the same study that stopped there
            is resumed, and one that finished there is loaded. By default nothing is written.
        overwrite : bool
            Replace another run in ``out``. Other files there are never touched.
        jobs : int
            The number of local processes.
        scheduler : str, optional
            The address of a Dask scheduler. The results are the same wherever they are computed.
        progress : bool
            Show progress on standard error.
        classifier : object with scikit-learn's ``fit`` and ``predict``, optional
            Proposes the active rows in place of the weighted SVC. A copy is fitted for each row,
            on the features PV and load in MW.
        """
        folder = None if out is None else Path(out)
        return study_run.run(
            self._case,
            folder,
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            classifier=classifier,
        )

    def dispatch(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        start: str | datetime.datetime | None = None,
        hours: float | None = None,
        overwrite: bool = False,
        progress: bool = False,
    ) -> IssuedDispatch:
        """Set points or envelopes for the steps that follow the measurements.

        Each step has the forecast errors of its own lead time. The method is the last of the
        study's that gives a guarantee.

        Parameters
        ----------
        out : path, optional
            The folder for ``dispatch.csv`` and ``dispatch.txt``. By default nothing is written.
        start : datetime or ISO 8601 text, optional
            By default the end of the measurements. None from this time on is used.
        hours : float, optional
            By default as in the ``[dispatch]`` table; without one, as far as the forecast columns
            reach, or else 24.
        overwrite : bool
            Replace an earlier dispatch in ``out``.
        progress : bool
            Show a progress bar.
        """
        if out is not None:
            check_folder(Path(out), overwrite)
        issued = issue(self._case, start, hours, progress)
        if out is not None:
            write(issued, Path(out))
        return issued

    def __repr__(self) -> str:
        settings = self._case.settings
        methods = [method.name for method in settings.methods]
        test_steps = len(self._case.test)
        return f"Study({settings.name!r}, epsilon={settings.epsilon:g}, {methods=}, {test_steps=})"
