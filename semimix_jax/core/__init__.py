"""A model as compiled code sees it, and its evaluation at a state. It imports no declaration, solver or method."""
