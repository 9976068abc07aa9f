"""Stands in for a simulator in Python: a function that returns its cost."""


def cost(flow: float, bore: float) -> float:
    friction = 4000 * flow**3 / bore**5
    return friction + 6 * bore
