"""One look at a table before it is analysed, for what its layout would make a test misread.

What is certain is put right, with a warning that says so. What only the user can know gets a
warning with the column, the cell and the setting. Warnings go into results, so none shows a
subject's label.
"""
