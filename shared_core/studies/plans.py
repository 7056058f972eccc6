"""Check a study before it starts, fill in its defaults, and lay out its cells."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any, Literal, TypeVar, get_args

import numpy as np
from pydantic import ValidationError

from shared_core.base.arrays import Vector
from shared_core.base.errors import DataError, listed, quoted, suggestion
from shared_core.base.schema import Input, request_error
from shared_core.catalogue import find_method
from shared_core.data.checks import check_curves
from shared_core.data.columns import Columns
from shared_core.data.curves import Curves
from shared_core.framework.method import AnyMethod, extra_terms
from shared_core.framework.runner import generator
from shared_core.inference.model_request import AVERAGE, ModelOptions
from shared_core.methods.mixed.options import MixedModelOptions
from shared_core.simulation.catalogue import PLACEBOS, SCENARIOS
from shared_core.simulation.dropout import dropout_in_words, with_dropout
from shared_core.simulation.sources import AnyScenario, Placebo, Sampler, ScenarioDesign
from shared_core.studies.findings import size
from shared_core.studies.own_model import as_modelled
from shared_core.studies.pilot_mean import is_own_model
from shared_core.studies.power_checks import (
    REACH,
    check_margin,
    check_pilot,
    check_request,
    search_bounds,
)
from shared_core.studies.probes import EXCESSES, SizeRefused, grid_costs
from shared_core.studies.protocol import Protocol, in_two_arms
from shared_core.studies.replicates import run_replicate
from shared_core.studies.sample_sizes import main_effect
from shared_core.studies.schema import PlaceboStudy, PowerStudy, ScenarioStudy, StudyBase
from shared_core.studies.search import RUNGS, Search
from shared_core.studies.study import Cell, Study
from shared_core.tables.build import build_curves

MAX_TABLE_ROWS = 200
MAX_DATA_SETS = 1_000_000
# This bounds a worker's memory.
MAX_ROWS = 1_000_000
# Planning draws no larger data set than this, unless the test needs more subjects.
PROBE_ROWS = 24_000
# A test may refuse a data set by bad luck. It refuses the design if it refuses this many.
PROBES = 3
# Drawing and checking a data set, beside the test's own cost.
SECONDS_A_DATA_SET = 3e-3
SECONDS_A_ROW = 1e-6

Name = Literal["robust", "published"]
Reader = Callable[[Columns, AnyMethod, Input], Curves]
"""Returns the user's curves, as a test with these options needs them."""
RecipeT = TypeVar("RecipeT", AnyScenario, Placebo)
Planned = tuple[dict[str, Any], Study]
"""The defaults that were filled in, by field, and the work."""


@dataclass(frozen=True)
class Run:
    """What a study's request leaves to its caller. `read` is None where there is no data."""

    alpha: float
    seed: int
    read: Reader | None = None
    data_sha256: str = ""


def plan_study(asked: StudyBase, run: Run) -> Planned:
    """Lay the study out, or raise `DataError` for a fault that shows without running it."""
    planner = _Planner(asked, run)
    if isinstance(asked, ScenarioStudy):
        return planner.scenario(asked)
    if isinstance(asked, PowerStudy):
        return planner.power(asked)
    assert isinstance(asked, PlaceboStudy)
    return planner.placebo(asked)


class _Planner:
    def __init__(self, asked: StudyBase, run: Run) -> None:
        self.asked, self.run, self.method = asked, run, find_method(asked.test)
        if not self.method.has_p_value:
            message = f"{asked.test} gives no single p-value, so it has no rejection rate to study."
            raise DataError("no_p_value", f"{message} Choose a test that has one.", "test")
        self.variants = {
            name: self.method.options.model_validate(
                asked.options | ({"calibration": name} if name else {})
            )
            for name in _calibrations(asked, self.method)
        }
        self.options = next(iter(self.variants.values()))
        if isinstance(self.options, MixedModelOptions):
            check_margin(asked, self.options)
            # These move no p-value, and name columns and groups that simulated data may lack.
            self.options = self.options.model_copy(update={"estimates": None, "by": None})
            self.variants = {None: self.options}

    def scenario(self, asked: ScenarioStudy) -> Planned:
        if self.run.read is not None:
            raise DataError(
                "data_unused",
                'A scenario makes its own data. Send none, or choose kind "power" or "placebo".',
                "dataset_id",
            )
        model = _choose("scenario", SCENARIOS, asked.scenario, asked.test, lambda _: True)
        defaults = model.design.model_fields
        subjects = asked.subjects or [defaults["subjects"].default]
        visits = asked.visits or [defaults["visits"].default]
        self._check_grid(subjects, visits, asked.effects)

        def sampler(count: int, length: float, effect: float) -> Sampler:
            design = _design(model, asked.settings, subjects=count, visits=length, effect=effect)
            parts = model.columns(design).trusted(), self.method.needs, extra_terms(self.options)
            return lambda rng: build_curves(model.simulate(rng, design), *parts)

        for point in product(subjects, visits, asked.effects):
            sampler(*point)
        probe = partial(sampler, effect=asked.effects[0])
        cells = self._cells(subjects, visits, asked.effects, sampler, probe)
        design = _design(model, asked.settings, subjects=subjects[0], visits=visits[0])
        settings = design.model_dump(mode="json", exclude=set(ScenarioDesign.model_fields))
        named = ", ".join(f"{name} = {value}" for name, value in settings.items())
        return self._planned(
            {"scenario": model.name, "settings": settings, "subjects": subjects, "visits": visits},
            kind="scenario",
            source=model.name,
            description=model.description + (f" Settings: {named}." if named else ""),
            cells=cells,
            curves=lambda: self._probe(probe(subjects[0], visits[0]))[0],
        )

    def power(self, asked: PowerStudy) -> Planned:
        check_request(asked, self.method)
        curves = self._user_curves(asked.columns)
        check_pilot(asked, curves, self.options)
        as_drawn = curves if asked.difference is None else _with_groups(curves)
        checked = self.method.check(as_drawn, self.options)
        formula = None
        if isinstance(checked, ModelOptions):
            question = checked.request(as_drawn)
            formula = question.design.formula.text
            if checked.formula:
                is_dealt = asked.difference is not None and not curves.is_paired
                curves = as_modelled(curves, question, checked.formula, is_dealt=is_dealt)
            checked = self._hold_the_visit(question.at)
        protocol = Protocol(asked, curves, checked, formula)
        visits = asked.visits or [protocol.visits]
        filled: dict[str, Any] = {"visits": visits, "search": asked.is_search}
        if asked.difference is not None:
            filled["shape"] = protocol.shape
        if asked.is_search:
            cells, filled["max_subjects"] = self._searched_cells(protocol, visits)
        else:
            subjects = asked.subjects or [curves.n_subjects * times for times in (1, 2, 4)]
            self._check_grid(subjects, visits, asked.effects, curves.n_curves / curves.n_subjects)
            cells = self._cells(
                subjects, visits, asked.effects, protocol.sampler, protocol.likeness
            )
            filled["subjects"] = subjects
        return self._planned(
            filled,
            kind="power",
            source="pilot",
            description=protocol.description,
            cells=cells,
            curves=lambda: curves,
            warnings=(*curves.warnings, *protocol.notices(max(visits))),
            protocol=protocol,
        )

    def placebo(self, asked: PlaceboStudy) -> Planned:
        curves = self._user_curves(asked.columns)
        if not asked.calibrations and (curves.variables.link or curves.censoring is not None):
            # No published calibration takes such a response.
            self.variants = dict(list(self.variants.items())[:1])
        as_drawn = _with_groups(curves) if is_own_model(self.options) else curves
        checked = self.method.check(as_drawn, self.options)
        recipe = _placebo_for(asked, curves)
        subjects, visits = [curves.n_subjects], [curves.n_rows / curves.n_curves]
        leaving = asked.dropout, asked.dropout_after, asked.dropout_in

        @cache
        def prepare() -> Sampler:
            sampler = recipe.prepare(curves, checked)
            return with_dropout(sampler, *leaving) if asked.dropout else sampler

        cells = self._cells(subjects, visits, [0.0], lambda *_: prepare(), None)
        return self._planned(
            {"placebo": recipe.name},
            kind="placebo",
            source=recipe.name,
            description=recipe.description + bool(asked.dropout) * f" {dropout_in_words(*leaving)}",
            cells=cells,
            curves=lambda: curves,
            warnings=curves.warnings,
        )

    def _planned(self, filled: dict[str, Any], **parts: Any) -> Planned:
        study = Study(
            method=self.method,
            replicates=self.asked.replicates,
            alpha=self.run.alpha,
            seed=self.run.seed,
            data_sha256=self.run.data_sha256,
            **parts,
        )
        return filled | {"calibrations": sorted(filter(None, self.variants)) or None}, study

    def _user_curves(self, columns: Columns) -> Curves:
        if self.run.read is None:
            message = "This kind of study starts from your data. Give dataset_id or data."
            raise DataError("data_needed", message, "dataset_id")
        return self.run.read(columns, self.method, self.options)

    def _hold_the_visit(self, at: float | None) -> Input:
        """Test every data set at the time that the pilot settled, whatever its own last one is."""
        fixed: dict[str, Any] = {"at": AVERAGE if at is None else at}
        if at is not None and isinstance(self.options, MixedModelOptions):
            fixed["times"] = [at]
        held: Input = self.options.model_copy(update=fixed)
        self.options, self.variants = held, {None: held}
        return held

    def _searched_cells(
        self, protocol: Protocol, visits: Sequence[float]
    ) -> tuple[list[Cell], int]:
        """Return the rows of each power curve in turn, and the most subjects that may be tried."""
        asked, pilot = protocol.asked, protocol.pilot.curves
        curves_a_subject = pilot.n_curves / pilot.n_subjects
        room = int(MAX_ROWS / curves_a_subject / max(visits))
        bounds = search_bounds(protocol, self.method, self.run.alpha, room)
        self._check_grid([0] * len(RUNGS), visits, asked.effects)
        cells = []
        for length in visits:
            searches: dict[tuple[float, Name | None], tuple[Search, Cell]] = {}
            for effect, guess in bounds.guesses.items():
                # A search may go far past its guess, but not far past what it was costed at.
                costed = max(guess, bounds.most // REACH)
                sampler, probe = protocol.sampler, protocol.likeness
                for cell in self._cells([costed], [length], [effect], sampler, probe):
                    search = Search(
                        rejects=partial(self._rejections, cell),
                        guess=guess,
                        least=bounds.least,
                        most=bounds.most,
                        step=protocol.step,
                        wanted=asked.wanted_power,
                        alpha=self.run.alpha,
                        replicates=asked.replicates,
                    )
                    searches[effect, cell.calibration] = search, cell
            for effect, name in product(asked.effects, self.variants):
                # False alarms are counted at the sizes that the answer comes from.
                search, cell = searches[effect or main_effect(bounds.guesses) or 0, name]
                sampler_of = partial(_at, protocol.sampler, length, effect)
                cells += [
                    replace(
                        cell, subjects=partial(search.size, rung), effect=effect, sampler=sampler_of
                    )
                    for rung in range(len(RUNGS))
                ]
        return cells, bounds.most

    def _rejections(self, cell: Cell, subjects: int, replicates: range) -> int:
        parts = cell.sampler(subjects), self.method, cell.options, self.run.alpha, self.run.seed
        results = (run_replicate(*parts, replicate) for replicate in replicates)
        return sum(bool(result and result.reject) for result in results)

    def _check_grid(
        self,
        subjects: Sequence[int],
        visits: Sequence[float],
        effects: Sequence[float],
        curves_a_subject: float = 1,
    ) -> None:
        cells = len(subjects) * len(visits) * len(effects) * len(self.variants)
        rows = sum(subjects) * curves_a_subject * sum(visits)
        for count, most, what, field in (
            (cells, MAX_TABLE_ROWS, "rows in its table", "subjects"),
            (cells * self.asked.replicates, MAX_DATA_SETS, "data sets", "replicates"),
            (rows, MAX_ROWS, "observations in one data set of each size together", "subjects"),
        ):
            if count > most:
                raise DataError(
                    "study_too_large",
                    f"This study has {count:,.0f} {what}, and the limit is {most:,}. "
                    "Ask for less, or split it into several studies.",
                    field,
                )

    def _cells(
        self,
        subjects: Sequence[int],
        visits: Sequence[float],
        effects: Sequence[float],
        sampler: Callable[[int, float, float], Sampler],
        probe: Callable[[int, float], Sampler] | None,
    ) -> list[Cell]:
        """Return the table's rows in order. Without a `probe`, data sets have only one size."""

        def seconds(count: int, length: float) -> Vector:
            return self._seconds(probe(count, length) if probe else sampler(count, length, 0))

        try:
            cost = grid_costs(seconds, subjects, visits, PROBE_ROWS if probe else math.inf)
        except SizeRefused as refused:
            raise self._refusal(refused) from None
        return [
            Cell(
                subjects=partial(int, count),
                visits=length,
                effect=effect,
                calibration=name,
                options=options,
                sampler=partial(_at, sampler, length, effect),
                seconds=float(cost(count, length)[place]),
            )
            for count, length, effect in product(subjects, visits, effects)
            for place, (name, options) in enumerate(self.variants.items())
        ]

    def _seconds(self, sampler: Sampler) -> Vector:
        curves, costs = self._probe(sampler)
        return np.array(
            [each + SECONDS_A_DATA_SET + SECONDS_A_ROW * curves.n_rows for each in costs]
        )

    def _probe(self, sampler: Sampler) -> tuple[Curves, list[float]]:
        """Return a data set that the test takes, and each calibration's cost on it."""
        method = self.method
        for attempt in range(PROBES):
            try:
                with np.errstate(all="ignore"):
                    curves = sampler(generator(0, attempt))
                check_curves(curves, method.needs)
                checked = (method.check(curves, options) for options in self.variants.values())
                return curves, [method.cost(curves, options) for options in checked]
            except DataError as error:
                refusal = error
                if error.code in EXCESSES:
                    break
        raise refusal

    def _refusal(self, refused: SizeRefused) -> DataError:
        error, label = refused.error, size(refused.subjects, refused.visits)
        at_fault = error.field or ""
        if not at_fault.startswith(("options", "dropout")):
            at_fault = "visits" if at_fault == "columns.time" else "subjects"
        tried = "" if refused.tried == (refused.subjects, refused.visits) else size(*refused.tried)
        return DataError(
            error.code,
            f"{self.method.name} cannot take the simulated data with {label}"
            f"{tried and f', nor even with {tried}'}. {error.message}",
            "placebo" if isinstance(self.asked, PlaceboStudy) else at_fault,
        )


def _at(
    sampler: Callable[[int, float, float], Sampler], visits: float, effect: float, subjects: int
) -> Sampler:
    return sampler(subjects, visits, effect)


def _with_groups(curves: Curves) -> Curves:
    """Return the curves in groups, as a study that deals its own will draw them."""
    return curves if curves.group_labels else in_two_arms(curves, generator(0))


def _placebo_for(asked: PlaceboStudy, curves: Curves) -> Placebo:
    family = curves.variables.family
    recipe = _choose("placebo", PLACEBOS, asked.placebo, asked.test, lambda p: p.fits(curves))
    if recipe.keeps_responses or (family == "gaussian" and curves.censoring is None):
        return recipe
    usable = [
        name
        for name, each in PLACEBOS.items()
        if asked.test in each.tests and each.fits(curves) and each.keeps_responses
    ]
    advice = (
        f"Choose from {listed(usable)}, which keep the responses and test a comparison of groups."
        if usable
        else 'Study "mean-plrt" with the placebo "random-groups", which keeps the responses.'
    )
    kind = "censored" if family == "gaussian" else family
    raise DataError(
        "censored_unsupported" if family == "gaussian" else "family_unsupported",
        f"The placebo {quoted(recipe.name)} makes new responses that are not {kind}. {advice}",
        "placebo",
    )


def _calibrations(asked: StudyBase, method: AnyMethod) -> Sequence[Name | None]:
    """Return the calibrations to run, `robust` first, or None alone if the test has no choice."""
    if "calibration" not in method.options.model_fields:
        if asked.calibrations:
            message = f"{method.name} has only one calibration. Leave out calibrations."
            raise DataError("invalid_request", message, "calibrations")
        return [None]
    fixed = asked.options.get("calibration")
    if fixed and asked.calibrations not in (None, [fixed]):
        message = "Give calibrations or options.calibration, not both."
        raise DataError("invalid_request", message, "calibrations")
    every: tuple[Name, ...] = get_args(Name)
    default = every if isinstance(asked, PlaceboStudy) else every[:1]
    chosen: Sequence[object] = asked.calibrations or ([fixed] if fixed else default)
    return [name for name in every if name in chosen]


def _choose(
    field: str,
    recipes: Mapping[str, RecipeT],
    name: str | None,
    test: str,
    fits: Callable[[RecipeT], bool],
) -> RecipeT:
    if name is not None and name not in recipes:
        message = f"There is no {field} {quoted(name)}. {suggestion(name, recipes)}"
        raise DataError(f"unknown_{field}", message, field)
    suitable = [key for key, recipe in recipes.items() if test in recipe.tests and fits(recipe)]
    if suitable and (name is None or name in suitable):
        return recipes[name or suitable[0]]
    what = test if name and test not in recipes[name].tests else f"{test} on data of this kind"
    fault = (
        f"The {field} {quoted(name)} does not suit {what}" if name else f"No {field} suits {what}"
    )
    advice = f"Choose from {listed(suitable)}." if suitable else "Try another kind of study."
    raise DataError(f"unsuitable_{field}", f"{fault}. {advice}", field)


def _design(model: AnyScenario, settings: Mapping[str, Any], **point: float) -> ScenarioDesign:
    axes = {"subjects": "subjects", "visits": "visits", "effect": "effects"}
    for name in axes.keys() & settings.keys():
        message = f"Give {axes[name]} beside settings, as a list, and not inside it."
        raise DataError("invalid_request", message, f"settings.{name}")
    try:
        design: ScenarioDesign = model.design.model_validate({**settings, **point})
    except ValidationError as error:
        first = error.errors()[0]
        if axis := axes.get(str(first["loc"][0]) if first["loc"] else ""):
            message = f"{axis}: {first['msg']} in the scenario {quoted(model.name)}."
            raise DataError("invalid_request", message, axis) from None
        raise request_error(error, "settings") from None
    return design
