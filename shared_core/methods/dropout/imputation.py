"""Conditional mean imputation (Wolbers et al. 2022), under each subject's assumption.

With a mean Xβ and a covariance Σ over the visits, a subject's analysed value w'y is replaced by
w'Xβ + u'(y - Xβ), where u = Σ_oo⁻¹ Σ_o. w for the visits o that were seen. Subjects with one Σ and
one o share u, so the analysis needs only each such class's sums.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from shared_core.base.arrays import Array, Indices, Matrix, Vector
from shared_core.formula.grammar import formula_error
from shared_core.methods.dropout.ancova import Ancova
from shared_core.methods.dropout.covariance_model import Precisions, strata_of
from shared_core.methods.dropout.mean_model import MeanModel
from shared_core.methods.dropout.refits import RIDGE, Refits, refit_error
from shared_core.methods.dropout.trial import COPY, INCREMENTS, JUMP, MAR, Trial

# Imputed means lean on the ridge if their variances reach this share of its inverse.
UNDETERMINED = 1e-4


class Regressions:
    """Each class's u, for some refits."""

    def __init__(self, refits: Refits, weights: Vector, reference: int) -> None:
        self._weights, self._reference, count = weights, reference, len(weights)
        self._inverses = {
            (k, count): Precisions(m) for k, m in enumerate(refits.matrices.swapaxes(0, 1))
        }
        self._known: dict[bytes, Matrix] = {}

    def of(self, key: Indices) -> Matrix:
        """`key` holds a stratum, the visit from which the reference's holds, and those seen."""
        if (name := key.tobytes()) not in self._known:
            inverses = self._joined(int(key[0]), int(key[1]))
            self._known[name] = np.matvec(
                inverses.of(key[2:] > 0), inverses.matrices @ self._weights
            )
        return self._known[name]

    def _joined(self, stratum: int, switch: int) -> Precisions:
        """Later visits regress on earlier ones as the reference's do (Carpenter et al. 2013)."""
        if (stratum, switch) not in self._inverses:
            count = len(self._weights)
            own, reference = (self._inverses[k, count] for k in (stratum, self._reference))
            slopes = reference.matrices @ reference.of(np.arange(count) < switch)
            joined = reference.matrices + slopes @ (own.matrices - reference.matrices) @ slopes.mT
            self._inverses[stratum, switch] = Precisions(joined)
        return self._inverses[stratum, switch]


@dataclass(frozen=True, eq=False)
class Imputation:
    """`values` holds [y X] of each subject who is imputed, and `place` every subject's row of it.

    `sums` holds each class's sum of those, times the analysis's basis. `known` holds the analysed
    values of the others.
    """

    weights: Vector
    ancova: Ancova
    known: Vector
    values: Array
    place: Indices
    classes: Indices
    class_of: Indices
    sums: Array

    @classmethod
    def of(cls, trial: Trial, mean: MeanModel, ancova: Ancova, assumed: Indices) -> Self:
        """`assumed` indexes each subject's assumption."""
        who, count = np.flatnonzero(trial.is_imputed), len(trial.weights)
        # A gap before the event is missing at random, whatever follows.
        assumed = np.where((assumed == COPY) & (trial.shifted == 0), JUMP, assumed)[who]
        switch = np.select([assumed == MAR, assumed == COPY], [count, 0], trial.event[who])
        own, reference = mean.rows(who, trial.group[who]), mean.rows(who, 0 * who)
        is_kept = (assumed == INCREMENTS) & (switch > 0)
        gained = (own - reference)[np.arange(len(who)), switch - 1] * is_kept[:, None]
        is_after = (np.arange(count) >= switch[:, None])[:, :, None]
        is_needed = (trial.seen[who] | (trial.weights > 0))[:, :, None]
        rows = np.where(is_after, reference + gained[:, None], own) * is_needed
        weights = mean.design.fixed.weights(rows.reshape(-1, rows.shape[2]))
        if not np.isfinite(weights).all():
            raise formula_error(
                "unidentified_model",
                "The data does not determine a mean that the imputation needs, as when an arm or a "
                "level has no value at a visit. Use fewer interactions, or leave that arm or visit "
                "out with columns.where.",
            )
        response = np.nan_to_num(trial.response)
        weights = weights.reshape(len(who), count, weights.shape[1])
        values = np.concatenate([response[who, :, None], weights], axis=2)

        strata = strata_of(mean.design)
        stratum = strata[trial.group[who]]
        keys = np.column_stack(
            [stratum, np.where(stratum == strata[0], count, switch), trial.seen[who]]
        )
        classes, class_of = np.unique(keys, axis=0, return_inverse=True)
        sums = np.zeros((len(classes), count, values.shape[2], ancova.basis.shape[1]))
        for k in range(len(classes)):
            sums[k] = np.tensordot(values[class_of == k], ancova.basis[who[class_of == k]], (0, 0))
        place = np.full(len(response) + 1, -1)
        place[who] = np.arange(len(who))
        known = np.append(response @ trial.weights * ~trial.is_imputed, 0.0)
        return cls(trial.weights, ancova, known, values, place, classes, class_of, sums)

    def effects(self, refits: Refits, regressions: Regressions) -> Matrix:
        """Return each refit's estimates."""
        left, beta = refits.left, refits.coefficients
        totals, own = self.known @ self.ancova.basis, self.known[left]
        if len(self.classes):
            slopes = np.stack([regressions.of(key) for key in self.classes], axis=1)
            by_column = np.tensordot(slopes, self.sums, 2)
            means = np.tensordot(self.weights, self.sums.sum(axis=0), 1)[1:]
            totals = totals + by_column[:, 0] + np.vecmat(beta, means - by_column[:, 1:])
            some = np.flatnonzero(self.place[left] >= 0)
            place = self.place[left[some]]
            own[some] = self._imputed(place, slopes[some, self.class_of[place]], beta[some])
            self._refuse_undetermined(refits, some, place)
        return self.ancova.effects(left, totals, own)

    def completed(self, refits: Refits, regressions: Regressions) -> Vector:
        """Return every subject's analysed value under the last refit."""
        found = self.known[:-1].copy()
        if len(self.classes):
            slopes = np.array([regressions.of(key)[-1] for key in self.classes])[self.class_of]
            found[self.place[:-1] >= 0] = self._imputed(
                slice(None), slopes, refits.coefficients[-1]
            )
        return found

    def _imputed(self, place: Indices | slice, slopes: Matrix, beta: Array) -> Vector:
        response, means = self.values[place, :, 0], np.matvec(self.values[place, :, 1:], beta)
        return np.asarray(means @ self.weights + np.vecdot(slopes, response - means))

    def _refuse_undetermined(self, refits: Refits, some: Indices, place: Indices) -> None:
        """Only the ridge holds a mean that the subject left out alone had determined."""
        variances = np.tensordot(refits.vcov, self._gram)
        own = self.values[place, :, 1:]
        variances[some] -= np.sum(own @ refits.vcov[some] * own, axis=(1, 2))
        if variances.max() > UNDETERMINED / RIDGE:
            raise refit_error("has no mean for some other", "fewer terms, or merge thin levels")

    @cached_property
    def _gram(self) -> Matrix:
        return np.tensordot(self.values[:, :, 1:], self.values[:, :, 1:], ([0, 1], [0, 1]))


def jackknifed(
    refits: Iterable[Refits], imputations: list[Imputation], reference: int
) -> tuple[list[Matrix], list[Vector]]:
    """Return each imputation's estimates in every refit, and its values under the full fit."""
    found = []
    for some in refits:
        regressions = Regressions(some, imputations[0].weights, reference)
        found.append([each.effects(some, regressions) for each in imputations])
    return list(np.concatenate(found, axis=1)), [
        e.completed(some, regressions) for e in imputations
    ]
