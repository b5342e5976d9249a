"""Simulations of five kinds, for dynamic_accuracy.py.

They were written before the rules for simulations were. Those in `SET_ASIDE` were not run by arqp
until the rules were fixed.
"""

from . import iterative, meshes, odes, precision, samples

TUNED = {
    "ODE": [odes.Predators, odes.Dose, odes.Duffing, odes.Isomers],
    "mesh": [meshes.Heat, meshes.Sources, meshes.Plume],
    "one stream": [samples.Logistic, samples.Newsvendor, samples.Variational],
    "precision": [precision.Classifier, precision.Factors, precision.Deblurring],
    "iterative": [iterative.Membrane, iterative.Replacement, iterative.Combustion],
}
SET_ASIDE = {
    "ODE": [odes.Brusselator, odes.Fermenter],
    "mesh": [meshes.Fin, meshes.Well],
    "one stream": [samples.Moments, samples.Tolerances],
    "precision": [precision.Transport, precision.Counts],
    "iterative": [iterative.Ranking, iterative.Market],
}
for each in TUNED, SET_ASIDE:
    each["new samples"] = [samples.with_new_samples(kind) for kind in each["one stream"]]
