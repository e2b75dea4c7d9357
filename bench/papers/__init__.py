"""The four papers' tables, with our figures beside theirs.

Each paper has a module whose ``report(seeds)`` gives its tables by title. The methods' pages
discuss them.
"""
