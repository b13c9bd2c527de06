"""The parts of the engine in ``subspace.py``, in the order in which a step uses them.

``frame`` gives the parameters their units, ``directions`` draws where to look, ``survey``
runs the model there and fits a quadratic, ``trust`` minimises it, and ``search`` tries the
result. ``width`` sets the spread, ``pace`` restrains steps on data that change, and
``progress`` says when to stop.
"""
