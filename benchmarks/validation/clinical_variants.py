"""Each kind of dropout again, with more subjects, serial noise, continuous times or pairs."""

from benchmarks.validation import clinical, clinical_mixed_model, clinical_shapes
from benchmarks.validation.clinical_cells import CONDITIONS, COVERAGE, DROPOUT_VARIANTS, rates_table

PARTS = {
    "Groups and covariates": clinical,
    "Trends and covariances": clinical_shapes,
    "The default mixed model": clinical_mixed_model,
}


def section():
    tables = "\n\n".join(
        f"### {name}\n\n{rates_table(name, part.HEADER, part.replicate, DROPOUT_VARIANTS)}"
        for name, part in PARTS.items()
    )
    return f"""## Variants of informative dropout

{CONDITIONS}
Every alarm counts, warned or not. A cell is empty where the null hypothesis is false or the test
refuses the design.

{COVERAGE}

{tables}
"""
