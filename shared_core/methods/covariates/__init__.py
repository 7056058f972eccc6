"""Does a covariate matter?"""
