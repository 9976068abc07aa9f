"""The coordinator's QPs keep to the rows, or the Lagrangian could rise when a sweep returns to them."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from asyncdfo._admm.form import Form
from asyncdfo._admm.qp import convex


def form(rows, low, high, lower=-np.inf):
    zero = np.zeros(len(rows[0]))
    limits = np.array(low, float), np.array(high, float)
    return Form((), zero + 1, zero, zero + lower, zero + np.inf, csr_array(rows), *limits, zero, zero)


def test_an_entry_that_a_row_holds_next_to_its_bound_is_not_put_on_it():
    held = form([[1.0, 0.0]], [5e-8], [5e-8], lower=0.0)
    solution = convex.nearest(held, np.array([5e-8, 2.0]), np.ones(2), np.array([0.3, 1.0]))
    assert solution.point == pytest.approx([5e-8, 1.0], rel=1e-3)


def test_rounding_among_the_held_entries_does_not_keep_the_others_off_their_rows():
    rows = form([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]], [1.0, -np.inf], [1.0, 0.0])
    point = np.array([0.5, 0.5 + 1e-13, 5e-8])
    projected = convex.project(rows, point, np.ones(3), hold=2)
    assert (projected[:2] == point[:2]).all() and projected[2] <= 1e-14
