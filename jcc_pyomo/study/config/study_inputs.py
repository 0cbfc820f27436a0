"""A study's inputs, read and checked: all that a worker needs to run any of its days."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from jcc_pyomo.opf.model.inputs import listed
from jcc_pyomo.study.config.customers import Customers, tie_customers
from jcc_pyomo.study.config.load_shapes import shape_column, shape_notes, shape_table
from jcc_pyomo.study.config.meters import one_table_per_meter
from jcc_pyomo.study.config.periods import issue_steps, train_and_test
from jcc_pyomo.study.config.schema import ProfileFile, Schedule, Settings, StudyError
from jcc_pyomo.study.config.wiring import ProfileWiring, base_network, wire
from jcc_pyomo.study.forecast import GaussianErrors, LearnedErrors
from jcc_pyomo.study.forecast.lead_times import IssuedForecasts, MeasuredSeries, unmeasured
from jcc_pyomo.study.profiles import Column, ProfileError, Profiles, align, read_profiles

_FORECAST = ".forecast_column"
_PACKAGES = (
    "jcc-pyomo pyomo pandapower numpy scipy pandas scikit-learn clarabel daqp highspy casadi"
)


@dataclass(frozen=True, eq=False)
class StudyInputs:
    """A network and its series. A step is a row position in ``measured``.

    ``measured`` has the total MW of each [[pv]] table, then of each [[load]] table. ``forecaster``
    covers its first ``uncertain`` columns, and ``known_loads`` forecasts the others over a horizon.
    ``filled`` is true where a value of ``measured`` was filled in or estimated.
    """

    settings: Settings
    wiring: ProfileWiring
    series: MeasuredSeries
    step_minutes: float
    forecaster: IssuedForecasts
    known_loads: IssuedForecasts | None
    train: np.ndarray
    test: np.ndarray
    notes: list[str]
    filled: pd.DataFrame
    customers: Customers | None
    #: The zone of times that carry none, if some file's format fixes it.
    implied_zone: tzinfo | None = None

    @property
    def measured(self) -> pd.DataFrame:
        """The power of each column in MW."""
        return self.series.values

    @property
    def uncertain(self) -> int:
        """How many of the columns are random."""
        return self.forecaster.series.values.shape[1]

    @property
    def curtailable(self) -> list[Any]:
        """The sgens that a dispatch may curtail."""
        tables = zip(self.settings.pv, self.wiring.sizes.values(), strict=False)
        return [sgen for pv, size in tables if pv.curtailable for sgen in size.index]

    @property
    def has_taps(self) -> bool:
        """Whether taps or capacitors move, and so carry their positions from step to step."""
        return len(self.wiring.grid.positions) > 0

    @property
    def screens_rows(self) -> bool:
        """Whether classifiers propose rows. What they learn says nothing of envelopes."""
        return self.settings.classifier.enabled and self.customers is None

    def is_measured(self, steps: Any) -> Any:
        """Whether what came in each step is known, so that a dispatch can be judged on it."""
        return ~self.series.missing[steps].any(axis=-1)

    def ahead(self, first_unknown: int, steps: np.ndarray) -> StudyInputs:
        """The study whose test ``steps`` are all dispatched before step ``first_unknown``."""
        settings = self.settings.model_copy(
            update={"dispatch": self.settings.dispatch or Schedule()}
        )
        # A horizon looks beyond the last step, as far as the user's forecasts reach.
        end = int(steps[-1]) + 1
        length = max(end, min(end + settings.horizon - 1, len(self.series.given)))
        series = self.series.as_at(first_unknown, length)
        forecaster = _forecasts(settings, series, np.minimum(np.arange(length), first_unknown))
        check_lead_times(forecaster, steps, "profiles")
        changes: dict[str, Any] = {"forecaster": forecaster, "known_loads": None, "test": steps}
        return replace(self, settings=settings, series=series, **changes)

    def on_schedule(self) -> StudyInputs:
        """The study whose steps are each issued when its [dispatch] table says."""
        issued = issue_steps(self.settings, self.measured.index)
        return replace(self, forecaster=_forecasts(self.settings, self.series, issued))

    def days(self, steps: np.ndarray) -> list[list[int]]:
        """``steps`` split at midnight."""
        dates = self.measured.index[steps].date
        return [
            day.tolist() for day in np.split(steps, np.flatnonzero(dates[1:] != dates[:-1]) + 1)
        ]

    def expected(self, step: int) -> np.ndarray:
        """What a dispatch at ``step`` expects of each column, in MW, over its horizon."""
        known = self.measured.to_numpy()[[step], self.uncertain :]
        if self.known_loads is not None:
            known = np.vstack([known, self.known_loads.point(step)[1:]])
        forecast = self.forecaster.point(step)
        return np.hstack([forecast, np.broadcast_to(known, (len(forecast), known.shape[1]))])

    def sunniest(self, steps: np.ndarray | list[int]) -> int:
        """Of ``steps``, the one with the highest forecast of PV."""
        return int(
            steps[self.forecaster.one_step_points[steps, : len(self.settings.pv)].sum(1).argmax()]
        )

    def shares(self, kind: str, elements: pd.Index) -> np.ndarray:
        """The matrix from the columns of ``measured`` to these sgens ("pv") or loads ("load")."""
        matrix = np.zeros((len(elements), self.measured.shape[1]))
        for column, (key, size) in enumerate(self.wiring.sizes.items()):
            if key.startswith(kind):
                share = size / size.sum() if size.sum() else pd.Series(1 / len(size), size.index)
                matrix[:, column] = share.reindex(elements, fill_value=0.0)
        return matrix

    def seed(self, step: int, purpose: str) -> int:
        """A seed for each step and purpose, so that no draw depends on the order of the work."""
        entropy = [self.settings.seed, step, *purpose.encode()]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def fingerprint(self) -> str:
        """A digest of everything that the results depend on."""
        grid = self.wiring.grid
        text = [self.settings.model_dump(mode="json"), versions(), str(self.measured.index[0])]
        text += [
            table.to_csv()
            for table in (grid.nodes, grid.sgens, grid.loads, grid.storages, grid.start_positions)
        ]
        text.append(self.forecaster.lead.tolist())
        digest = hashlib.sha256(json.dumps(text).encode())
        arrays = [
            self.measured,
            self.series.missing,
            self.series.given,
            self.test,
            grid.equations.admittance.data,
        ]
        arrays += [np.round(np.abs(grid.voltage), 9), grid.loadings().matrix.data]
        for array in arrays:
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()


def versions() -> dict[str, str]:
    """The versions of the packages that decide the numbers."""
    return {name: metadata.version(name) for name in _PACKAGES.split()}


def build_case(settings: Settings, net: Any, frames: Mapping[str, pd.DataFrame]) -> StudyInputs:
    """Read the network and the profiles, and list the faults of both at once."""
    faults, wiring = [], None
    try:
        net = base_network(settings, net)
        settings = one_table_per_meter(settings, net)
        wiring = wire(settings, net)
    except StudyError as error:
        faults += error.faults
    tables = _read_tables(settings, frames, net, wiring, faults)
    if faults or wiring is None:
        raise StudyError(dict.fromkeys(faults))
    try:
        profiles = align(tables, settings.periods.step_minutes)
    except ProfileError as error:
        raise StudyError(error.faults) from None

    customers = None if settings.envelopes is None else tie_customers(settings, wiring)
    power = _in_mw(profiles, wiring)
    series, times = _series(tables, profiles, power, wiring), power.index
    notes = [*wiring.notes, *profiles.notes, *_surprises(settings, profiles)]
    notes += shape_notes(settings, net)
    known = settings.forecast.loads == "known" and bool(settings.load)
    if known and settings.dispatch is not None:
        raise StudyError(['forecast.loads: set points that are issued ahead need "uncertain"'])
    uncertain = len(settings.pv) if known else len(wiring.sizes)
    issued = issue_steps(settings, times)
    forecaster = _forecasts(settings, series.columns(slice(uncertain)), issued)
    known_loads = None
    if known and settings.horizon > 1:
        known_loads = _forecasts(settings, series.columns(slice(uncertain, None)), issued)

    filled = profiles.filled[list(wiring.sizes)]
    last_day = times[np.flatnonzero(~filled.all(axis=1))[-1]].date()
    end = np.flatnonzero(~series.missing.all(axis=1) & (times.date <= last_day))[-1] + 1
    train, test = train_and_test(settings, times, forecaster.first_step, end)
    if settings.periods.test is None and (usable := forecaster.can_forecast(test)).any():
        test = test[usable]
    elif settings.periods.test is not None:
        check_lead_times(forecaster, test, "periods.test")
    if (usable := forecaster.can_forecast(train)).any():
        train = train[usable]
    return StudyInputs(
        settings,
        wiring,
        series,
        profiles.step_minutes,
        forecaster,
        known_loads,
        train,
        test,
        notes,
        filled,
        customers,
        next((table.implied_zone for table in tables if table.implied_zone), None),
    )


def _surprises(settings: Settings, profiles: Profiles) -> Iterator[str]:
    """Notes on settings that are valid, but may not do what was meant."""
    values = profiles.values
    keys = list(settings.drivers())
    in_power = [key for key in keys if key.startswith("load") and profiles.units[key] != "pu"]
    if in_power and settings.network.load_scaling != 1:
        yield (
            f"network.load_scaling does not change {listed(in_power)}, which is a power. "
            "Use its scale."
        )
    if exact := [key for key in keys if values[key].equals(values.get(key + _FORECAST))]:
        yield f"The forecast of {listed(exact)} equals its measurements: it has no error to test."


def _read_tables(
    settings: Settings,
    frames: Mapping[str, pd.DataFrame],
    net: Any,
    wiring: ProfileWiring | None,
    faults: list[str],
) -> list[Profiles]:
    names = list(dict.fromkeys([*settings.profiles, *frames]))
    wanted: dict[str, dict[str, Column]] = {name: {} for name in names}
    for key, driver in settings.drivers().items():
        if driver.profile is None and len(names) != 1:
            choice = f"say which of {names} has the column" if names else "add a [profiles.NAME]"
            faults.append(f"{key.partition('.')[0]}.profile: {choice}")
            continue
        if driver.meters is not None:  # They could not be tied to the network, and a fault says so.
            continue
        name = driver.profile or names[0]
        fields = {field: getattr(driver, field) for field in Column.model_fields}
        if wiring is not None and (size := wiring.sizes[key].sum()) > 0:
            fields["rating_mw"] = size
        if name in settings.profiles and settings.profiles[name].load_shapes:
            fields |= shape_column(driver)
        wanted[name][key] = Column(**fields)
        if driver.forecast_column is not None:
            alone: dict[str, Any] = {
                "column": driver.forecast_column,
                "plus": (),
                "minus": (),
                "cumulative": None,
            }
            forecast = Column(**fields | alone)
            wanted[driver.forecast_profile or name][key + _FORECAST] = forecast

    tables = []
    for name, columns in wanted.items():
        table = settings.profiles.get(name, ProfileFile())
        source = frames.get(name, table.file)
        if table.load_shapes and name not in frames:
            if wiring is None:
                continue
            try:
                source = shape_table(net, table.load_shapes)
            except ValueError as error:
                faults.append(f"profiles.{name}.load_shapes: {error}")
                continue
        if source is None:
            faults.append(f"profiles.{name}.file: is required")
        elif columns:
            try:
                called = name if isinstance(source, pd.DataFrame) else None
                tables.append(
                    read_profiles(source, columns, table, name=called, open_ended=list(columns))
                )
            except ProfileError as error:
                faults += [f"profiles.{name}: {fault}" for fault in error.faults]
    return tables


def _in_mw(profiles: Profiles, wiring: ProfileWiring) -> pd.DataFrame:
    factors, faults = {}, []
    for key, unit in profiles.units.items():
        size = wiring.sizes[key.removesuffix(_FORECAST)].sum()
        factors[key] = size if unit == "pu" else 1.0
        if unit == "Mvar":
            faults.append(f"{key}.unit: must be active power; loads keep their power factor")
    if faults:
        raise StudyError(faults)
    return profiles.values * pd.Series(factors)


def _series(
    tables: list[Profiles], shared: Profiles, power: pd.DataFrame, wiring: ProfileWiring
) -> MeasuredSeries:
    """The measurements of the shared period, and the user's forecasts as far as they reach."""
    keys = list(wiring.sizes)
    rating = np.array([wiring.sizes[k].sum() if k.startswith("pv") else np.inf for k in keys])
    given = power.iloc[:, :0]
    if own := [key for key in keys if key + _FORECAST in power]:
        columns = [key + _FORECAST for key in own]
        if blank := [
            key for key in columns if all(t.filled.get(key, np.True_).all() for t in tables)
        ]:
            raise StudyError([f"{key}: has no values" for key in blank])
        ends = [
            table.values.index[-1] + pd.Timedelta(minutes=table.step_minutes)
            for table in tables
            if table.units.keys() & columns
        ]
        whole = align([table.extended(max(ends)) for table in tables], shared.step_minutes)
        given = _in_mw(whole, wiring)[columns]
        lacking = unmeasured(given, whole.filled[columns], rating[np.isin(keys, own)])
        last = np.flatnonzero(~whole.filled[columns].all(axis=1))[-1]
        given = given.mask(lacking).set_axis(own, axis=1)
        given = given[given.index.date <= given.index[last].date()]
    missing = unmeasured(power[keys], shared.filled[keys], rating)
    nominal = np.array([wiring.sizes[key].sum() for key in keys])
    nominal = nominal if (nominal > 0).all() else np.ones(len(keys))
    return MeasuredSeries(power[keys], missing, shared.last_known(keys), rating, nominal, given)


def _forecasts(settings: Settings, series: MeasuredSeries, issued: np.ndarray) -> IssuedForecasts:
    table = settings.forecast
    options = table.model_dump(include={"neighbours", "window_days"}, exclude_none=True)
    try:
        if series.given.shape[1] and table.method == "daily_shape":
            raise ValueError('method = "daily_shape" cannot be mixed with a forecast_column')
        if table.errors == "gaussian" and "neighbours" in options:
            raise ValueError('neighbours is for errors = "learned"')
        errors = (LearnedErrors if table.errors == "learned" else GaussianErrors)(**options)
        return IssuedForecasts(series, issued, table.method, errors, settings.horizon)
    except ValueError as error:
        raise StudyError([f"forecast: {error}"]) from None


def check_lead_times(forecaster: IssuedForecasts, steps: np.ndarray, key: str) -> None:
    if len(early := steps[~forecaster.can_forecast(steps)]):
        series, step = forecaster.series, early[0]
        hours = forecaster.lead[step] * 24 / series.steps_per_day
        fault = (
            f"{key}: {series.values.index[step]} is {hours:g} hours after the latest measurement, "
            "and no whole day of errors at that lead time lies before it. Give more days of "
            "measurements, or later steps"
        )
        raise StudyError([fault])
