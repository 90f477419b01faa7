"""This package draws the paper's figures. paper_figures.py runs it."""
