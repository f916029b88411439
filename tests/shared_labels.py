"""Data with groups or chains, and their likelihoods by enumeration in NumPy."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import semimix_jax as sm

CLASSES = sm.Mixture([sm.Gaussian()] * 2, labels=sm.Grouped("g"))
REGIMES = sm.Mixture([sm.Gaussian()] * 2, labels=sm.Markov("t"))
PERSISTENT = np.array([[0.9, 0.1], [0.2, 0.8]])


def subjects(seed=0, count=50):
    """One to seven rows each, about 200 in all. `w` is constant within them, and tells of their class."""
    random = np.random.default_rng(seed)
    g, w = np.repeat(np.arange(count), 1 + np.arange(count) % 7), random.uniform(-1, 1, count)
    is_high, x = (random.random(count) < special.expit(0.4 + 1.5 * w))[g], random.random(len(g))
    return pd.DataFrame({"g": g, "w": w[g], "x": x, "y": random.normal(1.5 * is_high)})


def path(random, steps, matrix=PERSISTENT):
    labels = [0]
    for _ in range(steps - 1):
        labels.append(random.choice(len(matrix), p=matrix[labels[-1]]))
    return np.array(labels)


def series(seed=0, steps=200):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {"t": np.arange(steps), "x": random.random(steps), "y": random.normal(2.5 * path(random, steps))}
    )


def gaussian_logs(params, y, count=2):
    """Rows by components, with 0 for a missing response."""
    each = [stats.norm.logpdf(y, params[f"c{c}.mean"], params[f"c{c}.sd"]) for c in range(count)]
    return np.where(np.isnan(y)[:, None], 0, np.transpose(each))


def long_run(matrix):
    values, vectors = np.linalg.eig(matrix.T)
    vector = vectors[:, np.argmax(values.real)].real
    return vector / vector.sum()


def all_paths(initial, matrices, logs):
    """Every path of a short chain, and the log of its joint density with the responses."""
    steps, count = logs.shape
    paths, at = np.array(list(itertools.product(range(count), repeat=steps))), np.arange(steps)
    with np.errstate(divide="ignore"):
        moves = np.log(np.broadcast_to(matrices, (steps, count, count))[at[1:], paths[:, :-1], paths[:, 1:]])
        return paths, np.log(initial)[paths[:, 0]] + moves.sum(axis=1) + logs[at, paths].sum(axis=1)


def enumerated(initial, matrices, logs):
    """The log-likelihood, the memberships and the likeliest path."""
    paths, joint = all_paths(initial, matrices, logs)
    memberships = np.tensordot(special.softmax(joint), paths[..., None] == np.arange(logs.shape[1]), 1)
    return special.logsumexp(joint), memberships, paths[np.argmax(joint)]


def chain_log_likelihood(initial, matrices, logs):
    """For a long one."""
    matrices, carried = np.broadcast_to(matrices, (len(logs), *np.shape(matrices)[-2:])), np.log(initial) + logs[0]
    for matrix, own in zip(matrices[1:], logs[1:]):
        carried = np.logaddexp.reduce(carried[:, None] + np.log(matrix), axis=0) + own
    return np.logaddexp.reduce(carried)


def by_differences(function, x, step=1e-4):
    """The derivatives of a function of a vector, on a first axis."""
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])
