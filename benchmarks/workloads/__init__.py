"""Simulations of five kinds, for dynamic_accuracy.py.

Each was written before the rules that it tests. No rule was tuned on those in `SET_ASIDE`.
"""

from . import iterative, meshes, odes, precision, samples

TUNED = {
    "ODE": [odes.Predators, odes.Dose, odes.Duffing, odes.Isomers],
    "mesh": [meshes.Heat, meshes.Sources, meshes.Plume],
    "one stream": [samples.Logistic, samples.Newsvendor, samples.Variational, samples.Moments],
    "precision": [precision.Classifier, precision.Factors, precision.Deblurring],
    "iterative": [iterative.Membrane, iterative.Replacement, iterative.Combustion],
}
SET_ASIDE = {
    "ODE": [odes.Brusselator, odes.Fermenter],
    "mesh": [meshes.Fin, meshes.Well],
    "one stream": [samples.Prices, samples.Tolerances],
    "precision": [precision.Transport, precision.Counts],
    "iterative": [iterative.Ranking, iterative.Market],
}
for each in TUNED, SET_ASIDE:
    each["new samples"] = [samples.with_new_samples(kind) for kind in each["one stream"]]
