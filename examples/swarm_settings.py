"""How well a plain swarm minimizes a sphere, for each inertia and acceleration.

After Herrmann's Natural Computing lectures. The best settings lie within the stability bound.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np

import asktell

SPACE = {f"x{i}": asktell.Float(-1, 1) for i in range(5)}
PARTICLES, GENERATIONS = 20, 100
PLAIN = {"topology": "global", "random_weights": "coordinate", "jitter": 0, "restart": False}


def digits_reached(inertia, acceleration):
    pulls = {"cognitive": acceleration / 2, "social": acceleration / 2}
    with warnings.catch_warnings(action="ignore"):  # unstable settings are part of the experiment
        swarm = asktell.PSO(
            SPACE,
            population=PARTICLES,
            inertia=inertia,
            allow_repeats=True,
            seed=0,
            **pulls,
            **PLAIN,
        )
    for _ in range(GENERATIONS):
        ids, points = swarm.ask_array(PARTICLES)
        swarm.tell_array(ids, np.square(points - 0.3).sum(axis=1))
    return -np.log10(swarm.best.score + 1e-30)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--grid", type=int, default=30, help="values of each setting")
parser.add_argument("--plot", default="swarm_settings.png")
args = parser.parse_args()

inertias, accelerations = np.linspace(-0.95, 0.95, args.grid), np.linspace(0.1, 6, args.grid)
digits = np.array([[digits_reached(w, a) for a in accelerations] for w in inertias])
row, column = np.unravel_index(digits.argmax(), digits.shape)
print(f"best inertia {inertias[row]:.2f} and acceleration {accelerations[column]:.2f}")

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
figure.colorbar(ax.pcolormesh(accelerations, inertias, digits), label="-log10 of the best loss")
fine = np.linspace(-0.99, 0.99, 200)
ax.plot([asktell.pso_stability(w, 1).bound for w in fine], fine, "w", label="Poli's bound")
ax.set(xlabel="acceleration (cognitive + social)", ylabel="inertia")
ax.legend(facecolor="grey", labelcolor="white", loc="lower right")
plt.savefig(args.plot)
