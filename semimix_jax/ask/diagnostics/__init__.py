"""How well a model fits its rows: the residuals of each case, tests of them, and advice."""
