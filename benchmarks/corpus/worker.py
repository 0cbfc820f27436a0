"""One warm process that solves problem after problem, and is replaced if one of them ends it."""

import logging
import multiprocessing
import signal
import time
import traceback
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.corpus import affine, feeders
from benchmarks.corpus.problem import Risk, highest
from jcc_networks.flows import PowerFlow
from jcc_networks.transmission.ac import DistributedSlackFlow

CERTIFIED = ("optimal", "feasible", "inaccurate")
#: CPU seconds for a solve, and for building a problem or measuring its risk.
SOLVE_SECONDS, OTHER_SECONDS = 30, 120
#: A process that has said nothing for so long waits for something, and uses no CPU.
_SILENT_SECONDS = 900


class _FlowCounter:
    """Counts batched AC power flows. No public name tells their number, so it wraps two methods."""

    total = 0

    @classmethod
    def install(cls):
        cls._wrap(PowerFlow, "draws", lambda result: len(result.converged))
        cls._wrap(DistributedSlackFlow, "solve", lambda result: len(result[1]))

    @classmethod
    def _wrap(cls, owner, name, flows_in):
        method = getattr(owner, name)

        def counted(*arguments, **keywords):
            result = method(*arguments, **keywords)
            cls.total += flows_in(result)
            return result

        setattr(owner, name, counted)


def trial(build, violations, **settings):
    """Build a problem, solve it, and unless `violations` is 0 measure its risk.

    Before each stage it yields the CPU seconds allowed, and the facts that are new.
    """
    yield OTHER_SECONDS, {"stage": "build"}
    problem = build()
    yield SOLVE_SECONDS, {"stage": "solve"}
    flows, cpu, clock = _FlowCounter.total, time.process_time(), time.perf_counter()
    result = problem.solve(**settings)
    elapsed, cost = time.perf_counter() - clock, problem.cost(result)
    facts = {"status": result.status, "cost": cost, "message": result.message, "elapsed": elapsed}
    if cost is not None:  # some certificates are computed only now, which is timed too
        stated = [Risk(each.estimate, each.epsilon) for each in result.risk.values()]
        facts |= {"stated_risk": highest(stated).value, "epsilon": highest(stated).epsilon}
    facts["seconds"] = time.process_time() - cpu
    facts["calls"] = problem.simulator_calls or _FlowCounter.total - flows
    yield OTHER_SECONDS, facts | {"stage": "risk"}
    if violations and cost is not None:
        risk = problem.true_risk(result, violations)
        yield (
            OTHER_SECONDS,
            {
                "stated_risk": max(each.value for each in stated if each.epsilon == risk.epsilon),
                "true_risk": risk.value,
                "standard_error": risk.standard_error,
                "epsilon": risk.epsilon,
                "broken": result.ok and risk.breaks_guarantee,
            },
        )


def _serve(connection, parents_end, cpu_clock):
    parents_end.close()  # so that this process ends if the parent is killed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    if cpu_clock:
        time.perf_counter = time.process_time
    _FlowCounter.install()
    _load_solvers()
    while True:
        build, violations, settings = connection.recv()
        try:
            for seconds, facts in trial(build, violations, **settings):
                signal.setitimer(signal.ITIMER_PROF, seconds)  # ends the process, even inside C
                connection.send(facts)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            message = (
                f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"
            )
            connection.send({"status": "crash", "message": message})
        signal.setitimer(signal.ITIMER_PROF, 0)
        connection.send(None)


def _load_solvers():
    """Solve small problems, so that no timed solve pays for an import."""
    for solver in ("clarabel", "ipopt"):
        feeders.reference(physics="linear").solve(method="boole", solver=solver)
    affine.gaussian(0).solve(method="boole", solver="highs")


class Worker:
    """Runs `trial`s in a process of its own. With `cpu_clock`, time limits count CPU time there."""

    def __init__(self, cpu_clock=False):
        self._cpu_clock, self._process = cpu_clock, None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None

    def run(self, build, violations, **settings):
        """The facts of one trial. Its status may also be "crash" or "cutoff"."""
        if self._process is None:
            self._start()
        self._connection.send((build, violations, settings))
        found = {"stage": "start"}
        try:
            while self._connection.poll(_SILENT_SECONDS):
                if (facts := self._connection.recv()) is None:
                    return found
                found |= facts
        except (EOFError, ConnectionResetError):
            self._process.join()
        code = self._process.exitcode
        self.__exit__()
        if code in (None, -signal.SIGPROF):
            stopped = {"status": "cutoff", "message": f"Stopped in the stage {found['stage']}."}
            return {"seconds": SOLVE_SECONDS} | found | stopped
        return found | {"status": "crash", "message": f"The process ended with code {code}."}

    def _start(self):
        context = multiprocessing.get_context("fork")  # so that a new process needs no imports
        self._connection, far_end = context.Pipe()
        arguments = far_end, self._connection, self._cpu_clock
        self._process = context.Process(target=_serve, args=arguments)
        self._process.start()
        far_end.close()
