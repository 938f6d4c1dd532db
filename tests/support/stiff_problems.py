"""Three standard stiff problems: a rate, an initial state, and times."""


def robertson(t, y, p):
    slow, middle, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [middle - slow, slow - middle - fast, fast]


def hires(t, y, p):
    a, b, c, d, e, f, g, h = y
    bound = 280 * f * h
    return [
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
        1.71 * a - 8.75 * b,
        -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d,
        -1.745 * e + 0.43 * f + 0.43 * g,
        -bound + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
        bound - 1.81 * g,
        -bound + 1.81 * g,
    ]


def van_der_pol(t, y, p):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


STIFF = {
    "robertson": (robertson, [1, 0, 0], [0, 0.4, 40, 4e3, 1e5]),
    "hires": (hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], [0, 5, 100, 321.8122]),
    "van_der_pol": (van_der_pol, [2, 0], [0, 500, 1000, 2000]),
}
