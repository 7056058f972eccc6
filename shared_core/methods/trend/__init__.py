"""Is a mixed model's trend right?"""
