"""This package makes the figures, the CSV and LaTeX tables, and the HTML report of a result.

Start reading at ``write.py``, which writes them all to a folder.
"""
