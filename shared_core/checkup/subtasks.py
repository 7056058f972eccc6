"""The parts of a checkup that any worker may do ahead of it, and the notes that they leave.

They are the plan's first tests, and the fits that the choice of a model will probably need.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from shared_core.base.schema import Output
from shared_core.checkup.component_tests import Answer, Place
from shared_core.checkup.effects import Asked
from shared_core.checkup.formulas import Known, Mean
from shared_core.checkup.plan import Plan
from shared_core.checkup.selection import climb, covariance_ladders
from shared_core.checkup.verdict import small_sample_notice
from shared_core.methods.mixed.findings import CheckupSkip

# The ladders of covariances are dealt among this many subtasks.
SEARCHERS = 2


class _Note(Output):
    tests: list[tuple[Place, Answer | CheckupSkip]]
    fits: Known


def of(plan: Plan) -> list[Callable[[], object]]:
    *tests, check_model = plan.first_tests
    if plan.options.formula:
        return [*tests, check_model]

    def check_and_size() -> None:
        check_model()
        _foresee(plan, _size_usual)

    searches = (partial(_foresee, plan, partial(_search, share)) for share in range(SEARCHERS))
    # The search needs the trend, so that is settled beside the groups' tests, which come last.
    tests.insert(len(tests) - plan.n_group_tests, partial(_foresee, plan, lambda *_: None))
    return [*tests, check_and_size, *searches]


def done(plan: Plan, index: int) -> bytes:
    """Do one, and return its note as a line of JSON."""
    known = plan.examination.known
    before = set(known)
    of(plan)[index]()
    tests = [(place, found) for place, found in known.items() if place not in before]
    return f"{_Note(tests=tests, fits=plan.fits).model_dump_json()}\n".encode()


def take(plan: Plan, notes: bytes) -> None:
    for note in map(_Note.model_validate_json, notes.splitlines()):
        plan.examination.known.update(note.tests)
        plan.fits.ranks.update(note.fits.ranks)
        plan.fits.effects.update(note.fits.effects)
        plan.fits.trends.update(note.fits.trends)


def _foresee(plan: Plan, fit: Callable[[Plan, Mean], None]) -> None:
    """If the choice needs a fit that fails here, it meets the same fault and reports it."""
    if not plan.formulas.roles.curves.variables.link:
        with suppress(Exception):
            fit(plan, plan.likely_mean())


def _size_usual(plan: Plan, mean: Mean) -> None:
    if not plan.covariance_stands:
        return
    formulas, alpha = plan.formulas, plan.examination.context.alpha
    roles, text = formulas.roles, formulas.text(mean, formulas.usual_covariance)
    is_trusted = not small_sample_notice(roles.curves)
    formulas.effects(text, Asked(alpha, mean.crossed_columns, is_trusted, bool(roles.group)))


def _search(share: int, plan: Plan, mean: Mean) -> None:
    """A usual covariance that stands is ranked where its effects are found."""
    stands = plan.covariance_stands
    ladders = covariance_ladders(plan.formulas, simpler=stands, richer=not stands)[stands:]
    for ladder in ladders[share::SEARCHERS]:
        list(climb(plan.formulas, mean, ladder))
