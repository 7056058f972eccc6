"""P-values of `mean-plrt` for the validation tables, without the estimates that it also reports."""

import numpy as np

from benchmarks.rates import Source, repeat
from shared_core.framework.runner import LARGEST_SEED, generator
from shared_core.methods.mean import plrt
from shared_core.methods.mean.pseudo_likelihood import PseudoLikelihood
from shared_core.methods.mean.question import NULL_TERMS, mean_model, null_shape
from shared_core.model.covariance.structures import rows_on_grid
from shared_core.model.covariance.woodbury import EffectsCovariance
from shared_core.model.scores import Scores
from shared_core.simulation.mean import SCORE_VARIANCES, eigenfunctions

RESAMPLES = 199


def true_covariance(curves, noise_variance):
    """Return the scenarios' own covariance, with their three waves in place of B-splines."""
    waves = eigenfunctions(curves.grid).T
    rows = rows_on_grid(curves, waves)
    noise = np.full(curves.n_rows, float(noise_variance))
    return EffectsCovariance(rows, np.diag(np.sqrt(SCORE_VARIANCES)), noise)


def plrt_p_value(curves, options, seed, true_noise=None):
    """With `true_noise`, use the true covariance and the null law, which is then exact."""
    if true_noise is None:
        prepared = plrt.prepare(curves, options)
    else:
        shape = null_shape(curves, options)
        model = mean_model(curves, options, shape)
        covariance = true_covariance(curves, true_noise)
        split = model.split(NULL_TERMS[shape])
        scores = Scores.of(curves, covariance, curves.response, split.span, split.n_null)
        published = options.model_copy(update={"calibration": "published"})
        prepared = plrt.Prepared(model, published, PseudoLikelihood.of(split, scores), scores.total)
    return prepared.p_values(plrt.resample(prepared, generator(seed, 0), options.n_resamples))[0]


def plrt_p_values(source: Source, *, replicates=1000, true_noise=None, **settings):
    """Return one p-value for each data set. Every calibration meets the same data sets."""
    options = plrt.MeanPlrtOptions(n_resamples=RESAMPLES, **settings)

    def prepare():
        sampler = source.sampler(plrt.METHOD, options)

        def one(replicate):
            rng = generator(source.seed, replicate)
            seed = int(rng.integers(LARGEST_SEED))
            return [plrt_p_value(sampler(rng), options, seed, true_noise)]

        return one

    label = f"{source.label} mean-plrt {sorted(settings.items())} true noise {true_noise}"
    return repeat(label, replicates, prepare)[:, 0]
