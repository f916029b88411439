"""Figures of fits and batches. Matplotlib is imported only when one is drawn."""
