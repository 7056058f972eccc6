"""Power studies on the CD4 counts, beside section 7.3 of Chen, Xiao and Staicu (2019)."""

from collections.abc import Callable

from benchmarks import rates, real_data
from benchmarks.pages import table
from benchmarks.validation.studies_service import RESAMPLES, studies, with_interval
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.framework.runner import generator
from shared_core.studies.pilot import Pilot
from shared_core.studies.replicates import run_replicate
from shared_core.tables.build import build_curves

TEST = "covariance-bootstrap"
COLUMNS = {"subject": "subject", "time": "month", "response": "log_count"}
REPLICATES = 300
NULL_PILOTS = 100
PAPER_BASIS = 10
# Multiples of the subjects and the visits, and the false alarms in the paper's Table 2.
DESIGNS = {
    "As observed": (1, 1, 5.7),
    "Twice the subjects": (2, 1, 5.6),
    "Twice the visits": (1, 2, 4.6),
}


def section() -> str:
    counts = real_data.read("cd4.csv")["subject"].value_counts()
    rows, power = [], {}
    with studies() as run:
        for name, (more_subjects, more_visits, paper) in DESIGNS.items():
            request = {
                "kind": "power",
                "test": TEST,
                "columns": COLUMNS,
                "subjects": [len(counts) * more_subjects],
                "visits": [float(counts.mean()) * more_visits],
                "calibrations": ["published"],
                "replicates": REPLICATES,
            }
            rich = run("cd4.csv", **request, effects=[0, 1], covariance_basis=PAPER_BASIS).details
            chosen = run("cd4.csv", **request).details
            null, power[name] = rich.rates
            rows.append(
                [
                    name,
                    with_interval(null),
                    paper,
                    *map(with_interval, (power[name], *chosen.rates)),
                ]
            )
    basis = chosen.power.covariance_basis
    header = [
        "Design",
        "False alarms",
        "The paper's false alarms",
        f"Power, {PAPER_BASIS} B-splines",
        f"Power, {basis} B-splines (AIC)",
    ]
    visits, subjects = power["Twice the visits"], power["Twice the subjects"]
    finding = "also" if visits.lower > subjects.upper else "not clearly"
    return f"""## A power study of `{TEST}` on the CD4 counts

Chen, Xiao and Staicu (2019, section 7.3) simulate from the covariance that they estimate on these
{len(counts)} subjects, as observed and with twice the subjects or twice the visits. They find that
the test lacks power, and that twice the visits mend this; their powers are given only as a plot.
These are `power` studies
through the API, with the `published` calibration, {REPLICATES} data sets a cell and {RESAMPLES}
resamples. Cells are percentages of rejections at 5%, with 95% intervals.

{table(header, rows)}

With the paper's {PAPER_BASIS} B-splines (`covariance_basis`), twice the visits {finding} help more
than twice the subjects here. Our covariance is fitted by likelihood and theirs by least squares,
so the powers need not match.

**A large basis overstates the power.**
We drew {NULL_PILOTS} pilots like the CD4 data in which the null
hypothesis is true, and from each one study with twice the visits. The true power is 5%. Simulating
from {PAPER_BASIS} B-splines promised {_promised(PAPER_BASIS)}%, and from the basis that AIC
chooses, which is the default, {_promised(None)}%. So much of the power with {PAPER_BASIS} B-splines
can come from the estimate's noise alone."""


def _promised(basis: int | None) -> str:
    """Return the power that pilots without any effect promise, on average."""
    method = METHODS[TEST]
    options = method.options(calibration="published", n_resamples=RESAMPLES)

    def prepare() -> Callable[[int], list[float] | None]:
        curves = build_curves(real_data.read("cd4.csv"), Columns(**COLUMNS), method.needs)
        real = Pilot(curves, options)
        null_pilot = real.sampler(curves.n_subjects, real.visits, 0)

        def one(replicate: int) -> list[float] | None:
            pilot = Pilot(null_pilot(generator(0, replicate)), options, basis)
            sampler = pilot.sampler(curves.n_subjects, 2 * real.visits, 1)
            result = run_replicate(sampler, method, options, rates.ALPHA, 1, replicate)
            return result and [result.p_value]

        return one

    p_values = rates.repeat(f"null CD4 pilots {basis}", NULL_PILOTS, prepare)
    return rates.percent(p_values[:, 0])
