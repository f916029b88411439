"""The one table of doubts about a fit, with its predicates and messages."""
