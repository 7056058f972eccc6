"""Is a mixed model's covariance enough?"""
