"""The time of a family of one's own beside the built-in one, and of a study beside a loop. Run it on an idle machine.

Each job runs in a new process with nothing cached, and then on other data. The study is of 300 linear samples of about
450 rows, with errors; drawing them is not timed. The jobs take turns, and the table has their medians.
"""

import json
import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln

import jaxpl
from experiments.harness import HERE, Study, in_a_new_process
from jaxpl import simulate

LINEAR = "y ~ x + z + (1 + z | cluster)"
DENSITIES = {
    "binomial": lambda y, eta: y * eta - jnp.logaddexp(0, eta),
    "poisson": lambda y, eta: y * eta - jnp.exp(eta) - gammaln(y + 1),
}


def small_samples(seed: int) -> list[jaxpl.SurveyDesign]:
    def one(number: int) -> jaxpl.SurveyDesign:
        people = simulate.population(200, 10, seed=[seed, number])
        people["drawn"] = 3 + 3 * (people["b1"] > 0)
        return simulate.sample(people, ["cluster", "unit"], [100, "drawn"], seed=[seed, number])

    return [one(number) for number in range(300)]


def discrete_sample(seed: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(600), 25)
    x = generator.normal(size=len(cluster))
    mean = np.exp(0.4 * x + 0.7 * generator.normal(size=600)[cluster])
    outcomes = {"binomial": generator.binomial(1, mean / (1 + mean)), "poisson": generator.poisson(mean)}
    data = pd.DataFrame({"cluster": cluster, "x": x, "w": generator.uniform(1, 5, 600)[cluster], **outcomes})
    return jaxpl.SurveyDesign(data, "cluster", weights="w")


def generalised(name: str, family: object) -> tuple:
    formula = f"{name} ~ x + (1 | cluster)"
    return discrete_sample, lambda design: jaxpl.glmm(formula, design, family=family)


JOBS = {
    "loop": lambda: (
        small_samples,
        lambda designs: [jaxpl.lmm(LINEAR, own, efficient=False).varcomp() for own in designs],
    ),
    "study": lambda: (small_samples, lambda designs: simulate.study(LINEAR, designs, truth={"x": 5})),
    **{name: lambda name=name: generalised(name, name) for name in DENSITIES},
    **{
        f"own {name}": lambda name=name: generalised(name, jaxpl.Family.from_density(name, DENSITIES[name]))
        for name in DENSITIES
    },
}


def seconds(job: str) -> dict[str, float]:
    make, run = JOBS[job]()
    found = []
    for seed in range(2 if make is small_samples else 6):  # One short fit is too noisy.
        data = make(seed)
        start = time.perf_counter()
        run(data)
        found.append(time.perf_counter() - start)
    return {"first": found[0], "warm": float(np.median(found[1:]))}


def main() -> None:
    study = Study("research_speed", __doc__, replicates=3)
    runs = pd.DataFrame(
        {"job": job, **in_a_new_process(["experiments.research_speed", "--job", job], HERE.parent)}
        for _ in range(study.replicates)
        for job in JOBS
    )
    study.save(runs.groupby("job", sort=False).median().reset_index())


if __name__ == "__main__" and sys.argv[1:2] == ["--job"]:
    print(json.dumps(seconds(sys.argv[2])))
elif __name__ == "__main__":
    main()
