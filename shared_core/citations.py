"""The papers that the tests cite, each worded once so that a report lists it once."""

CHAUDHURI_MARRON = (
    "Chaudhuri, P. and Marron, J. S. (1999). SiZer for exploration of structures in curves. "
    "Journal of the American Statistical Association 94, 807-823."
)
CHEN_XIAO_STAICU = (
    "Chen, S. T., Xiao, L. and Staicu, A.-M. (2019). A smoothing-based goodness-of-fit test of "
    "covariance for functional data. Biometrics. doi:10.1111/biom.13005"
)
GHOSAL_MAITY = "Ghosal and Maity. A score based test for functional linear concurrent regression."
GONZALEZ_MANTEIGA = (
    "González-Manteiga, W., Martínez-Miranda, M. D. and Van Keilegom, I. (2012). Goodness-of-fit "
    "test in parametric mixed-effects models based on the estimation of the error distribution. "
    "ISBA Discussion Paper 2012/22, Université catholique de Louvain."
)
HEMERIK = (
    "Hemerik, Goeman and Finos (2020). Robust testing in generalized linear models by sign "
    "flipping score contributions. Journal of the Royal Statistical Society B 82."
)
HUANG_WU_ZHOU = (
    "Huang, Wu and Zhou (2002). Varying-coefficient models and basis function approximations "
    "for the analysis of repeated measurements. Biometrika 89, 111-128."
)
PAN_LIN = (
    "Pan, Z. and Lin, D. Y. (2005). Goodness-of-fit methods for generalized linear mixed "
    "models. Biometrics 61, 1000-1009."
)
STAICU = (
    "Staicu, Li, Crainiceanu and Ruppert (2012). Likelihood ratio tests for the mean structure of "
    "correlated functional processes. Johns Hopkins Biostatistics Working Paper 242."
)
XU_SHEN_YANG_SHOPTAW = (
    "Xu, Shen, Yang and Shoptaw (2011). A quasi F-test for functional linear models with "
    "functional covariates and its application to longitudinal data. Statistics in Medicine. "
    "doi:10.1002/sim.4316"
)
ZHANG_CHEN = (
    "Zhang and Chen (2007). Statistical inferences for functional data. Annals of Statistics 35."
)
