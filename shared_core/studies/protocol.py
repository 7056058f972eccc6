"""The study that a protocol describes: a pilot's variation, a stated difference, and dropout."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from shared_core.base.arrays import Mask, Vector
from shared_core.base.errors import DataError
from shared_core.base.schema import Input, Notice
from shared_core.data.curves import Curves
from shared_core.data.families import apparent_family
from shared_core.inference.effects import time_in_words
from shared_core.inference.flips import clusters_by_group
from shared_core.inference.hypothesis import Hypothesis
from shared_core.simulation.dropout import dropout_in_words, with_dropout
from shared_core.simulation.mean import random_groups
from shared_core.simulation.sources import Sampler
from shared_core.studies.pilot import Pilot
from shared_core.studies.pilot_mean import is_own_model
from shared_core.studies.pilot_visits import VisitPlan, with_every_visit
from shared_core.studies.schema import Assumed, PowerStudy, Shape
from shared_core.studies.search import textbook_subjects

FROM_THE_PILOT = (
    "Each simulated subject copies a pilot subject's group, covariates and pattern of visits. "
    "Its response is the pilot's smooth mean for that group and those covariates, plus a Gaussian "
    "curve with the pilot's estimated covariance, plus independent noise."
)
WITH_A_DIFFERENCE = (
    "Each simulated subject copies a pilot subject's covariates and pattern of visits, and {arms}. "
    "Its response is the pilot's smooth mean for the first group and those covariates, plus the "
    "stated difference in the second arm, plus a Gaussian curve with the pilot's estimated "
    "covariance, plus independent noise."
)
ADDED_VISITS = (
    "Added visits fall within the pilot's range of time, and take the covariates of the subject's "
    "nearest visit."
)
FEWEST_CLUSTERS_AN_ARM = 3
# A pilot's variance earns a warning if its upper limit, at this confidence, is this much larger.
CONFIDENCE, TOLERABLE = 0.8, 1.1


class Protocol:
    """Draws the data sets of a power study. Making one is quick, since it fits nothing."""

    def __init__(
        self, asked: PowerStudy, curves: Curves, options: Input, formula: str | None = None
    ) -> None:
        """`options` are the test's, checked on curves like those that will be drawn.

        `formula` is the model that the test fits to such curves, be it the user's or the default.
        """
        self.formula = formula
        self.covariates = list(dict.fromkeys(c for term in curves.terms for c in term.columns))
        self.asked, self._is_stated = asked, asked.difference is not None
        by_visit = self._is_stated or is_own_model(options)
        self.pilot = Pilot(curves, options, asked.covariance_basis, by_visit=by_visit)
        self._is_completed = asked.dropout is not None and curves.design == "common"
        known = self.pilot.curves
        self._schedule = with_every_visit(known) if self._is_completed else known
        self.visits = self._schedule.n_rows / self._schedule.n_curves
        self._is_dealt = self._is_stated and not curves.is_paired
        at = getattr(options, "at", None)
        self.time = float(self._schedule.grid[-1] if at is None else at)
        self.shape = "linear" if asked.shape is None else asked.shape
        self.hypothesis = Hypothesis.of(
            curves.variables,
            getattr(options, "alternative", "two-sided"),
            getattr(options, "margin", None),
        )
        if asked.difference is not None:
            self._null = _nearest_null(self.hypothesis, asked.difference)
            self._profile = _profile(self.shape, self._schedule, self.time)
            if self.pilot.baseline is not None and self._profile(curves.grid[:1])[0]:
                raise DataError(
                    "invalid_request",
                    "Everyone in the pilot starts from the same value, so the arms cannot differ "
                    'at the first visit. Choose the shape "step" or "linear".',
                    "shape",
                )

    @property
    def arms(self) -> int | None:
        """The number of separate groups that share the subjects equally, if they do."""
        curves = self._schedule
        if self._is_dealt:
            return 2
        if not curves.group_labels or curves.is_paired or np.ptp(clusters_by_group(curves)):
            return None
        return len(curves.group_labels)

    @property
    def step(self) -> int:
        """The fewest subjects that keep the clusters whole and the arms equal."""
        return (self.arms or 1) * round(self._schedule.n_subjects / self._schedule.n_clusters)

    @property
    def fewest_subjects(self) -> int:
        groups = 1 if self.arms or self._schedule.is_paired else len(self._schedule.group_labels)
        return FEWEST_CLUSTERS_AN_ARM * self.step * max(groups, 1)

    @property
    def description(self) -> str:
        arms = "joins one of two equal arms at random" if self._is_dealt else "keeps its groups"
        parts = [WITH_A_DIFFERENCE.format(arms=arms) if self._is_stated else FROM_THE_PILOT]
        if max(self.asked.visits or [0]) > self.visits:
            parts.append(ADDED_VISITS)
        if self._is_completed:
            parts.append("Visits that the pilot's subjects missed are put back.")
        if self.asked.dropout:
            parts.append(dropout_in_words(self.asked.dropout, self.asked.dropout_after, "everyone"))
        if self.formula:
            parts.append(f"The analysis fits the model {self.formula}.")
        return " ".join(parts)

    def guess(self, effect: float, alpha: float) -> float:
        """Return a number of subjects from which a search can start."""
        if self.asked.difference is None:
            return 2 * self._schedule.n_subjects / effect**2
        response = self.pilot.curves.response
        deviation = self._spread_near_the_time(response) or float(np.std(response))
        standardised = effect * (self.asked.difference - self._null) / deviation
        each = textbook_subjects(
            standardised, self.hypothesis.interval_alpha(alpha), self.asked.wanted_power
        )
        return 2 * each / (1 - (self.asked.dropout or 0))

    def likeness(self, subjects: int, visits: float) -> Sampler:
        """Return data sets that are good enough to check a design with, and need no fit."""
        draw, spread = self._layout(subjects, visits), self._schedule.response.std()

        def sample(rng: np.random.Generator) -> Curves:
            curves = draw(rng)
            return replace(curves, response=rng.normal(curves.response, spread / 10))

        return self._leaving(sample)

    def sampler(self, subjects: int, visits: float, effect: float) -> Sampler:
        draw, difference = self._layout(subjects, visits), self.asked.difference
        respond = self.pilot.responses(effect if difference is None else 1)

        def sample(rng: np.random.Generator) -> Curves:
            curves = draw(rng)
            if difference is None:
                return replace(curves, response=respond(curves, rng))
            untreated = replace(
                curves,
                group_of_curve=np.zeros_like(curves.group_of_curve),
                group_labels=self._schedule.group_labels,
            )
            # An effect of zero lies on the edge of H0, so its rejections are false alarms.
            true = self._null + effect * (difference - self._null)
            gain = true * self._profile(curves.time) * curves.group
            return replace(curves, response=respond(untreated, rng) + gain)

        return self._leaving(sample)

    def assumed(self) -> Assumed | None:
        if self.asked.difference is None:
            return None
        deviation = self.pilot.deviation(self.time)
        explained = self._spread_near_the_time(self.pilot.mean(self.pilot.curves))
        return Assumed(
            difference=self.asked.difference,
            margin=self._null,
            shape=self.shape,
            time=self.time,
            deviation=deviation,
            unadjusted_deviation=float(np.hypot(deviation, explained)) if self.covariates else None,
        )

    def notices(self, most_visits: float) -> list[Notice]:
        found = list(self.pilot.warnings)
        if most_visits > 1.05 * self.visits:
            message = (
                "Added visits are given independent noise. If measurements that lie closer "
                "together than the pilot's share their errors, more visits will help less than "
                "shown."
            )
            found.append(Notice(code="visits_added", message=message))
        if self.asked.dropout and not self._is_completed:
            message = (
                "The pilot's subjects share no schedule, so the visits that they missed cannot be "
                "put back. The dropout that was asked for comes on top of the pilot's own."
            )
            found.append(Notice(code="dropout_added", message=message))
        if apparent_family(self.pilot.curves):
            message = (
                "The simulated responses are Gaussian, with the pilot's variance, though the "
                "pilot's look like events or counts. Take the sizes as rough, the more so for "
                "rare events or a large difference."
            )
            found.append(Notice(code="gaussian_simulation", message=message))
        return found + self._deviation_notices() if self._is_stated else found

    def _deviation_notices(self) -> list[Notice]:
        curves = self.pilot.curves
        seen = len(np.unique(curves.cluster[self._rows_near_the_time()]))
        freedom = max(seen - max(len(curves.group_labels), 1), 1)
        excess = freedom / chi2.ppf(1 - CONFIDENCE, freedom)
        if excess <= TOLERABLE:
            return []
        message = (
            f"The standard deviation rests on {seen:,} of the pilot's subjects or clusters. At the "
            f"upper limit of its one-sided {CONFIDENCE:.0%} interval, about {excess - 1:.0%} more "
            "subjects are needed."
        )
        return [Notice(code="pilot_deviation_is_noisy", message=message)]

    def _spread_near_the_time(self, by_row: Vector) -> float:
        """Return a standard deviation within the pilot's groups."""
        nearest = self._rows_near_the_time()
        group, values = self.pilot.curves.group[nearest], by_row[nearest]
        means = np.bincount(group, values) / np.maximum(np.bincount(group), 1)
        return float(np.std(values - means[group]))

    def _rows_near_the_time(self) -> Mask:
        """Mark the rows at the visit or, where subjects share no visits, the nearest tenth."""
        curves = self.pilot.curves
        distance = np.abs(curves.time - self.time)
        reach = distance.min() if curves.design == "common" else np.quantile(distance, 0.1)
        return np.asarray(distance <= reach)

    def _layout(self, subjects: int, visits: float) -> Sampler:
        draw = VisitPlan(self._schedule, subjects, visits).draw
        return (lambda rng: in_two_arms(draw(rng), rng)) if self._is_dealt else draw

    def _leaving(self, sampler: Sampler) -> Sampler:
        share, after = self.asked.dropout, self.asked.dropout_after
        return with_dropout(sampler, share, after, "everyone") if share else sampler


def _nearest_null(hypothesis: Hypothesis, difference: float) -> float:
    """Return the difference under H0 that is nearest to the stated one, which must lie outside."""
    if hypothesis.distances(np.array([difference]))[0] > 0:
        is_lower = hypothesis.alternative == "equivalent" and difference < 0
        return -hypothesis.margin if is_lower else hypothesis.margin
    stated = "zero" if hypothesis.is_usual else f"{difference:g}, under H0: {hypothesis.of_arms}"
    message = (
        f"No size can detect a difference of {stated}. To count false alarms, add 0 to effects."
    )
    raise DataError("invalid_request", message, "difference")


def in_two_arms(curves: Curves, rng: np.random.Generator) -> Curves:
    return random_groups(curves, None, (1, 1))(rng)


def _profile(shape: Shape, schedule: Curves, time: float) -> Callable[[Vector], Vector]:
    """Return the difference over time, as a multiple of that at `time`."""
    grid = schedule.grid
    if not isinstance(shape, str) and (schedule.design != "common" or len(shape) != len(grid)):
        has = f"has {len(grid)} visits" if schedule.design == "common" else "shares no visits"
        raise DataError(
            "invalid_request",
            f"shape needs one number for each visit, but it has {len(shape)} and the pilot {has}. "
            'It may also be "linear", "step" or "constant".',
            "shape",
        )

    def size(times: Vector) -> Vector:
        if not isinstance(shape, str):
            return np.asarray(np.interp(times, grid, shape))
        since = times - grid[0]
        sizes = {"linear": since, "step": np.sign(since), "constant": np.ones(len(times))}
        return np.asarray(sizes[shape])

    stated = size(np.array([time]))[0]
    if not stated:
        raise DataError(
            "invalid_request",
            f"This shape is zero at {time_in_words(schedule.variables, time)}, where the "
            'difference should hold. Choose another, such as "constant".',
            "shape",
        )
    return lambda times: size(times) / stated
