"""How each of the paper's figures is drawn; paper_figures.py runs them."""
