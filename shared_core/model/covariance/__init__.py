"""The covariance ZGZ' + R, and each kind of R."""
