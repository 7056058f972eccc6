"""Does the mean curve have this shape, and do groups differ?"""
