"""The words and figures of `mean-l2`."""

import numpy as np

from shared_core.base.arrays import Mask
from shared_core.base.plots import Presentation
from shared_core.base.schema import Notice
from shared_core.data.curves import Curves
from shared_core.framework.cautions import published_notice
from shared_core.framework.results import Result
from shared_core.inference.flips import clusters_by_group
from shared_core.methods.mean.presentation import curves_figure, effects_table
from shared_core.methods.mean.question import (
    null_in_words,
)
from shared_core.methods.mean.schema import MeanL2Details, MeanL2Options

# With fewer, the error in the eigenvalues shows in the test's level.
ENOUGH_CLUSTERS = 20


def notices(curves: Curves, usable: Mask, options: MeanL2Options) -> list[Notice]:
    notices = []
    if options.calibration == "published":
        notices.append(published_notice("many curves, and gaps that fall by chance"))
    if not usable.all():
        message = (
            f"At {np.sum(~usable)} of {len(usable)} times some group has fewer than two "
            "independent curves, so the test left those times out. mean-plrt uses every row."
        )
        notices.append(Notice(code="times_left_out", message=message))
    if (fewest := min(clusters_by_group(curves))) < ENOUGH_CLUSTERS:
        message = (
            f"The chi-square law takes the covariance as known, and with only {fewest} independent "
            "curves behind a mean it rejects too often. Use mean-plrt."
        )
        notices.append(Notice(code="few_clusters", message=message))
    return notices


def present(result: Result[MeanL2Details], options: MeanL2Options) -> Presentation:
    details, names = result.details, result.variables
    return Presentation(
        figures=[curves_figure(details, names)],
        tables=[effects_table(details, names, details.null)],
        methods=f"We tested the hypothesis that {null_in_words(names, details.null)} with the "
        "L2-norm test of Zhang and Chen (2007), applied to the mean at each time. The integrated "
        "squared distance from the null fit was referred to a weighted sum of chi-square "
        "variables, whose weights were the eigenvalues of the sample covariance.",
    )
