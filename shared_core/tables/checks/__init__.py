"""The data checks: what would make a test misread a table.

What is certain is put right, with a warning that says so. What only the user can know is a doubt:
see `shared_core.tables.doubts`. An accepted doubt goes into the result as a warning, so no message
shows a subject's label.
"""
