"""`find_torus`: from a rough start to quasi-periodic motion of stated accuracy."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from .._arguments import positive_number
from .._display import Report, status_line
from .._errors import ConvergenceError, SizeLimitError
from .._tracing import require_values
from ..equations.ladder import torus_rung
from ..interface.field import AbstractField, common_period, require_model
from ..interface.forcing import forcings_of
from ..interface.frame import Frame
from ..interface.inputs import SecondAngle, aperiodic_terms, periods_of, share_a_period, terms_of
from ..interface.probe import reads_time
from ..interface.promises import check_model
from ..interface.pulse import trains_as_waveforms
from ..interface.scales import require_damping
from ..parameters.parts import Scalar
from ..simulation.start import Start
from ..solutions.adopt import adopt, read_pins
from ..solutions.refine import check_tol, converge, refine, warn_of_loss
from ..solutions.results import AbstractSolution, QuasiPeriodicOrbit, read_solution, wrap
from ..solutions.solution import Solution
from .failures import locked_error, no_torus_error, settled_error
from .lines import Lattice, Lines
from .recurrence import Record, TurningRecord
from .transient import Transient, steps_needed

# The motion can take up to this many periods of a forcing for one turn of an angle.
_MOST_CYCLES = 4
# Two frequencies account for a record if the other lines are below this share of it,
_CLEAN = 3e-3
# or below this many times the noise of its sampling.
_PER_NOISE = 4
# A guess is worth Newton's method once it follows the record to this share of the swing.
_FOLLOWS = 0.02
# A record that repeats to within this share of its swing is periodic.
_REPEATS = 1e-6
# Newton's method has found the simulated torus if it moved the guess by less than this share of the
# swing.
_NEAR_SWING = 0.25
# Each try at a torus can cost a compilation, so the search gives up after this many.
_MOST_TRIES = 3


def find_torus(
    model: AbstractField,
    start: Start,
    *,
    tol: float = 1e-6,
    points: int | None = None,
    max_time: float | None = None,
    progress: bool = True,
) -> QuasiPeriodicOrbit:
    """Find the quasi-periodic motion with two frequencies that a start leads to.

    It simulates until two frequencies account for the spectrum, solves by Newton's method, and
    refines the resolution until the estimated error is below `tol`. Each frequency is that of a
    forcing or of a free rhythm.

    Args:
        model: Any model whose inputs have at most two independent periods.
        start: An initial state (as for `simulate`), a `Trajectory` to carry on, an `Orbit` or a
            `SteadyState` to push off, or a `QuasiPeriodicOrbit`. That goes straight to Newton's
            method, so it can be unstable; only if that fails is it simulated.
        tol: The relative error allowed in the frequencies and the drive.
        points: Pins the number of grid points along a side.
        max_time: How long to simulate before giving up. The default is some thousands of the
            model's own time scale.
        progress: Whether a long search shows what it is doing.

    Raises:
        ConvergenceError: If the motion is steady, periodic, locked or chaotic, if it has a third
            frequency, or if `tol` is out of reach. Its `best` holds the work so far.
    """
    require_values("find_torus", (model, start), "Find the torus first, then transform `solve`.")
    with status_line(progress, "find_torus") as report:
        forcings = _forcings(model)
        tol = check_tol(tol)
        pins = read_pins(model, points, None, None)
        max_time = None if max_time is None else positive_number("max_time", max_time)
        require_damping(model)
        search = _Search(model=model, forcings=forcings, pins=pins, tol=tol, report=report)
        torus = refine(search.run(start, max_time), tol, report)
    warn_of_loss(torus, tol)
    return cast(QuasiPeriodicOrbit, wrap(torus))


class _Rhythm(NamedTuple):
    """One of the two frequencies of a torus."""

    frequency: float
    # The inputs that give it, by their numbers. A free rhythm has none.
    terms: tuple[int, ...] = ()
    # Their periods in one of its own.
    cycles: int = 1


def _forcings(model: AbstractField) -> list[_Rhythm]:
    """Check a model, and sort its inputs into at most two groups that each share a period."""
    require_model(model)
    terms = terms_of(model)
    # This raises for an input that never repeats.
    common_period(aperiodic_terms(model))
    periods = periods_of(terms)
    groups: list[list[int]] = []
    for number in np.argsort(np.array(periods), kind="stable")[::-1].tolist():
        fitting = (one for one in groups if share_a_period([periods[one[0]], periods[number]]))
        group = next(fitting, None)
        if group is None:
            groups.append([number])
        else:
            group.append(number)
    if len(groups) > 2:
        listed = ", ".join(f"{period:.12g}" for period in periods)
        raise ValueError(
            f"The model's inputs have the periods {listed}, and a torus has room for two that do "
            "not divide each other. Follow the model with `simulate`."
        )
    if len(groups) == 2 and reads_time(model):
        raise ValueError(
            f"{type(model).__name__} has two forcings and uses t in its own code, so it is not "
            "known which period that code has. Give all its dependence on t as Forcing terms."
        )
    check_model(model, any_time=len(groups) == 2)
    rhythms = [_Rhythm(1 / float(periods[one[0]]), tuple(sorted(one))) for one in groups]
    return sorted(rhythms, key=lambda rhythm: rhythm.terms)


class _Search(NamedTuple):
    model: AbstractField
    forcings: list[_Rhythm]
    pins: dict[str, int]
    tol: float
    report: Report

    def run(self, start: Start, max_time: float | None) -> Solution:
        """Find the torus at some first resolution: directly from a torus, or else by simulation."""
        if not isinstance(start, QuasiPeriodicOrbit):
            return self._by_simulation(start, max_time)
        given = read_solution(start, "find_torus", or_torus=True)
        if not self._suits(given):
            return self._by_simulation(start, max_time)
        try:
            return converge(adopt(self.model, given, self.pins))[0]
        except ConvergenceError as newton_error:
            try:
                return self._by_simulation(start, max_time)
            except ConvergenceError as error:
                message = f"From the torus given: {newton_error} From a simulation: {error}"
                raise ConvergenceError(message, error.best) from None

    def _suits(self, torus: Solution) -> bool:
        """Whether the model's inputs can go with the two angles as those of a torus's model do."""
        if len(terms_of(self.model)) != len(terms_of(torus.model)):
            return False
        groups = cast(SecondAngle, torus.frame.angle).parted(self.model)
        return all(share_a_period(periods_of(inputs)) for inputs in groups)

    def _by_simulation(self, start: Start, max_time: float | None) -> Solution:
        transient = Transient(self.model, start, self.pins.get("points"), self.report)
        if isinstance(start, AbstractSolution):
            # Without a push, even an unstable solution would stay where it is.
            transient.push()
        self.report("simulating")
        record = None
        ratio = None
        failures: list[str] = []
        for record in transient.records(max_time):
            if not self.forcings and record.is_steady():
                raise settled_error(transient, "torus")
            framed, frame = _in_frame(record)
            lines = Lines.of(framed.signals, framed.spacing)
            lattice, rhythms = self._lattice(lines, max(_CLEAN, _PER_NOISE * framed.noise))
            is_given = len(self.forcings) == 2
            ratio = None if lattice is None or is_given else lattice.ratio(lines)
            repeat = None if is_given else record.repeat(transient.forcing_period, patient=False)
            # A forcing's cycles are compared at the samples themselves, and others between them.
            if repeat is not None and repeat.mismatch < (
                _REPEATS if self.forcings else max(_REPEATS, record.noise)
            ):
                forced = self.forcings[0].frequency if self.forcings else None
                raise locked_error(transient, repeat.period, lines.ratio(repeat.period, forced))
            if lattice is None or ratio is not None:
                continue
            try:
                guess = self._guess(transient, framed, frame, lattice, rhythms)
                if guess is not None:
                    return self._confirmed(guess, framed)
            except SizeLimitError as limit:
                message = f"The motion has two frequencies, but is too sharp to solve for: {limit}"
                raise ConvergenceError(message, transient.trajectory()) from None
            except ConvergenceError as error:
                first, second = lattice.frequencies
                failures.append(f"From the frequencies {first:.6g} and {second:.6g}: {error}")
            if len(failures) == _MOST_TRIES:
                break
        assert record is not None
        raise no_torus_error(transient, record, ratio, failures[-1] if failures else "")

    def _candidates(self, lines: Lines) -> Iterator[tuple[_Rhythm, _Rhythm]]:
        """The pairs of rhythms that a torus could have, in the order that users get them."""

        def slowed(rhythm: _Rhythm, cycles: int) -> _Rhythm:
            return rhythm._replace(frequency=rhythm.frequency / cycles, cycles=cycles)

        if not self.forcings:
            for pair in lines.pairs(None):
                yield _Rhythm(min(pair)), _Rhythm(max(pair))
            return
        for cycles in range(1, _MOST_CYCLES + 1):
            first = slowed(self.forcings[0], cycles)
            if len(self.forcings) == 2:
                yield first, self.forcings[1]
                yield self.forcings[0], slowed(self.forcings[1], cycles)
            else:
                yield from ((first, _Rhythm(free)) for _, free in lines.pairs([first.frequency]))

    def _lattice(self, lines: Lines, allowed: float) -> tuple[Lattice | None, tuple[_Rhythm, ...]]:
        """The first two frequencies that account for the lines, and their rhythms.

        A pair in a whole ratio is taken only if no other will do.
        """
        locked = None, ()
        for rhythms in self._candidates(lines) if len(lines.frequencies) else ():
            lattice = Lattice.of(lines, (rhythms[0].frequency, rhythms[1].frequency))
            if lattice.unexplained > allowed:
                continue
            if not lattice.is_resolved(lines):
                break
            if len(self.forcings) == 2 or lattice.ratio(lines) is None:
                return lattice, rhythms
            if locked[0] is None:
                locked = lattice, rhythms
        return locked

    def _guess(
        self,
        transient: Transient,
        record: Record,
        frame: Frame,
        lattice: Lattice,
        rhythms: tuple[_Rhythm, ...],
    ) -> Solution | None:
        """The record as a torus, if it is near one. The sharper rhythm is its time."""
        model = self.model
        needed = lattice.harmonics(record.size, self.tol)
        inputs = forcings_of(trains_as_waveforms(model))
        for axis, rhythm in enumerate(rhythms):
            # Fewer harmonics could all miss a narrow pulse.
            details = [float(inputs[number]._detail()) for number in rhythm.terms]
            needed[axis] = max(needed[axis], 1 / (rhythm.frequency * min(details, default=np.inf)))
        # Only the time can span several periods of a forcing, or be read by the model's own code.
        must_be_time = [
            one.cycles > 1 or (bool(one.terms) and reads_time(model)) for one in rhythms
        ]
        leads = must_be_time[1] or (bool(needed[1] > needed[0]) and not must_be_time[0])
        in_time, in_angle = rhythms[::-1] if leads else rhythms
        harmonics, angle_harmonics = needed[::-1] if leads else needed
        period = 1 / in_time.frequency
        steps = steps_needed(model, transient.typical_rate, period, self.tol)
        resolution = torus_rung(transient.points, harmonics, steps, 2 * angle_harmonics + 1, {})
        angle = SecondAngle(
            period=cast(Scalar, 1 / in_angle.frequency), terms=in_angle.terms, leads=leads
        )
        oriented = lattice.swapped() if leads else lattice
        guess = Solution.of(
            model=model,
            series=np.zeros(0),
            period=period,
            resolution=resolution,
            pinned=tuple(self.pins),
            frame=frame._replace(angle=angle),
        )
        guess.check_size()
        series = oriented.series(record, resolution.harmonics, resolution.angles)
        if oriented.misfit(record, series, resolution.angles) > _FOLLOWS:
            return None
        return guess.but(series, period, guess.frame)

    def _confirmed(self, guess: Solution, record: Record) -> Solution:
        """Solve from a guess, or raise unless that gives the torus that was simulated."""
        self.report(f"solving with {guess.describe()}")
        torus, _ = converge(guess)
        distance = np.linalg.norm(np.asarray(torus.series) - np.asarray(guess.series))
        if distance > _NEAR_SWING * record.swing:
            raise ConvergenceError("Newton's method ended far from the simulation.")
        return torus


def _in_frame(record: Record) -> tuple[Record, Frame]:
    """The record of a model that can turn is taken in the frame of its strongest line."""
    if not isinstance(record, TurningRecord):
        return record, Frame()
    lines = Lines.of(record.strongest[:, None], record.spacing)
    return record.turning_at(2 * np.pi * float(lines.frequencies[:1].sum()))
