def loss(g, s):
    return {"cost": (g - 2) ** 2 + (s - g / 2) ** 2, "steam": 2 * g}


def fit(w):
    return (w[0] - 3) ** 2 + (w[1] - 0.01) ** 2 + (w[2] + 1) ** 2


def half_square(x):
    return x @ x / 2


def shrink(v, step):
    return v / (1 + step)
