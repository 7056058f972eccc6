"""The data checks: what would make a test misread a table.

What is certain is put right, with a warning that says so. What only the user can know gets a
warning with the column, the cell and the setting. Warnings go into results, so none shows a
subject's label.
"""
