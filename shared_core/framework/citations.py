"""The papers that the tests cite. A report lists those that its methods paragraph names."""

import re

BELL_MCCAFFREY = (
    "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear "
    "regression with multi-stage samples. Survey Methodology 28, 169-181."
)
BENJAMINI_HOCHBERG = (
    "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, 289-300."
)
CARPENTER_ROGER_KENWARD = (
    "Carpenter, J. R., Roger, J. H. and Kenward, M. G. (2013). Analysis of longitudinal trials "
    "with protocol deviation: a framework for relevant, accessible assumptions, and inference via "
    "multiple imputation. Journal of Biopharmaceutical Statistics 23, 1352-1371."
)
CHAUDHURI_MARRON = (
    "Chaudhuri, P. and Marron, J. S. (1999). SiZer for exploration of structures in curves. "
    "Journal of the American Statistical Association 94, 807-823."
)
CHEN_XIAO_STAICU = (
    "Chen, S. T., Xiao, L. and Staicu, A.-M. (2019). A smoothing-based goodness-of-fit test of "
    "covariance for functional data. Biometrics. doi:10.1111/biom.13005"
)
CLOPPER_PEARSON = (
    "Clopper, C. J. and Pearson, E. S. (1934). The use of confidence or fiducial limits "
    "illustrated in the case of the binomial. Biometrika 26, 404-413."
)
CRAINICEANU_RUPPERT = (
    "Crainiceanu, C. M. and Ruppert, D. (2004). Likelihood ratio tests in linear mixed models with "
    "one variance component. Journal of the Royal Statistical Society B 66, 165-185."
)
DUNNETT = (
    "Dunnett, C. W. (1955). A multiple comparison procedure for comparing several treatments with "
    "a control. Journal of the American Statistical Association 50, 1096-1121."
)
FIRTH = "Firth, D. (1993). Bias reduction of maximum likelihood estimates. Biometrika 80, 27-38."
GHOSAL_MAITY = (
    "Ghosal, R. and Maity, A. (2018). A score based test for functional linear concurrent "
    "regression. arXiv:1812.04680."
)
GONZALEZ_MANTEIGA = (
    "González-Manteiga, W., Martínez-Miranda, M. D. and Van Keilegom, I. (2012). Goodness-of-fit "
    "test in parametric mixed-effects models based on the estimation of the error distribution. "
    "ISBA Discussion Paper 2012/22, Université catholique de Louvain."
)
GREVEN = (
    "Greven, S., Crainiceanu, C. M., Küchenhoff, H. and Peters, A. (2008). Restricted likelihood "
    "ratio testing for zero variance components in linear mixed models. Journal of Computational "
    "and Graphical Statistics 17, 870-891."
)
HEMERIK = (
    "Hemerik, J., Goeman, J. J. and Finos, L. (2020). Robust testing in generalized linear models "
    "by sign flipping score contributions. Journal of the Royal Statistical Society B 82, 841-864."
)
HOLM = (
    "Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian "
    "Journal of Statistics 6, 65-70."
)
HUANG_WU_ZHOU = (
    "Huang, J. Z., Wu, C. O. and Zhou, L. (2002). Varying-coefficient models and basis function "
    "approximations for the analysis of repeated measurements. Biometrika 89, 111-128."
)
KENWARD_MOLENBERGHS = (
    "Kenward, M. G. and Molenberghs, G. (1998). Likelihood based frequentist inference when data "
    "are missing at random. Statistical Science 13, 236-247."
)
KENWARD_ROGER = (
    "Kenward, M. G. and Roger, J. H. (1997). Small sample inference for fixed effects from "
    "restricted maximum likelihood. Biometrics 53, 983-997."
)
LIANG_ZEGER = (
    "Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear "
    "models. Biometrika 73, 13-22."
)
MINKA = (
    "Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference. "
    "Proceedings of the 17th Conference on Uncertainty in Artificial Intelligence, 362-369."
)
PAN_LIN = (
    "Pan, Z. and Lin, D. Y. (2005). Goodness-of-fit methods for generalized linear mixed "
    "models. Biometrics 61, 1000-1009."
)
SATTERTHWAITE = (
    "Satterthwaite, F. E. (1946). An approximate distribution of estimates of variance "
    "components. Biometrics Bulletin 2, 110-114."
)
STAICU = (
    "Staicu, A.-M., Li, Y., Crainiceanu, C. M. and Ruppert, D. (2012). Likelihood ratio tests for "
    "the mean structure of correlated functional processes. Johns Hopkins University, Department "
    "of Biostatistics, Working Paper 242."
)
WOLBERS = (
    "Wolbers, M., Noci, A., Delmar, P., Gower-Page, C., Yiu, S. and Bartlett, J. W. (2022). "
    "Standard and reference-based conditional mean imputation. Pharmaceutical Statistics 21, "
    "1246-1257."
)
WESTFALL_YOUNG = (
    "Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing: Examples and "
    "Methods for p-Value Adjustment. Wiley."
)
XU_SHEN_YANG_SHOPTAW = (
    "Xu, H., Shen, Q., Yang, X. and Shoptaw, S. (2011). A quasi F-test for functional linear "
    "models with functional covariates and its application to longitudinal data. Statistics in "
    "Medicine. doi:10.1002/sim.4316"
)
ZHANG_CHEN = (
    "Zhang, J.-T. and Chen, J. (2007). Statistical inferences for functional data. The Annals of "
    "Statistics 35, 1052-1079."
)
ZHONG = (
    "Zhong, P.-S., Lan, W., Song, P. X. K. and Tsai, C. L. (2017). Tests for covariance structures "
    "with high-dimensional repeated measurements. The Annals of Statistics 45, 1185-1213."
)

# How running text names each paper.
_MENTIONS = {
    "Bell and McCaffrey": BELL_MCCAFFREY,
    "Benjamini(,? and |[-–])Hochberg": BENJAMINI_HOCHBERG,
    "Carpenter(, Roger| et al)": CARPENTER_ROGER_KENWARD,
    "Chaudhuri and Marron": CHAUDHURI_MARRON,
    "Chen(, Xiao| et al)": CHEN_XIAO_STAICU,
    "Clopper( and |[-–])Pearson": CLOPPER_PEARSON,
    "Crainiceanu and Ruppert .?2004": CRAINICEANU_RUPPERT,
    "Dunnett": DUNNETT,
    "Firth": FIRTH,
    "Ghosal and Maity": GHOSAL_MAITY,
    "González-Manteiga": GONZALEZ_MANTEIGA,
    "Greven et al": GREVEN,
    "Hemerik": HEMERIK,
    "Holm": HOLM,
    "Huang(, Wu| et al)": HUANG_WU_ZHOU,
    "Kenward and Molenberghs": KENWARD_MOLENBERGHS,
    "Kenward and Roger": KENWARD_ROGER,
    "Liang and Zeger": LIANG_ZEGER,
    "Minka": MINKA,
    "Pan and Lin": PAN_LIN,
    "Satterthwaite": SATTERTHWAITE,
    "Staicu(, Li| et al)": STAICU,
    "Westfall and Young": WESTFALL_YOUNG,
    "Wolbers": WOLBERS,
    "Xu(, Shen| et al)": XU_SHEN_YANG_SHOPTAW,
    "Zhang and Chen": ZHANG_CHEN,
    "Zhong et al": ZHONG,
}


def cited_in(text: str) -> list[str]:
    """Return the papers that a text names, in alphabetical order."""
    return [paper for mention, paper in _MENTIONS.items() if re.search(rf"\b{mention}\b", text)]


def in_short(paper: str) -> str:
    """Name a paper for running text, such as `Pan and Lin 2005`."""
    authors, _, rest = paper.partition(" (")
    names = re.findall(r"(\S+), [A-Z]\.", authors)
    return f"{' and '.join(names) if len(names) < 3 else f'{names[0]} et al.'} {rest[:4]}"
