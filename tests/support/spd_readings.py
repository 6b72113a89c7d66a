"""Plain float64 readings of the formulas, one matrix at a time, that share no code with the package."""

import numpy as np


def apply(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(function(values)) @ vectors.T


def power(matrix, exponent):
    return apply(lambda values: values.clip(0) ** exponent, matrix)


def upper(matrix):
    return matrix[np.triu_indices(len(matrix))]


def newton_schulz(matrix, steps):
    size, eye = np.trace(matrix), np.eye(len(matrix))
    y, z = matrix / size, eye
    for _ in range(steps):
        p = (3 * eye - z @ y) / 2
        y, z = y @ p, p @ z
    return y, z, size


def isqrt(matrix, steps=5):
    y, _, size = newton_schulz(matrix, steps)
    return np.sqrt(size) * y


def isice(matrix, steps=5, sparsity=0.01, rate=1.0):
    def inverse(a):
        _, z, size = newton_schulz(a + 1e-9 * np.eye(len(a)), 7)
        return z @ z / size

    s = matrix / np.trace(matrix)
    p = inverse(s)
    for i in range(steps):
        eta, h = rate * (1 - i / (steps - 1)), s - inverse(p)
        p = (p.clip(0) - eta * (h + sparsity)).clip(0) - ((-p).clip(0) - eta * (sparsity - h)).clip(0)
        p = (p + p.T) / 2
    return p / np.sqrt(np.trace(p))
