"""Sample cav's intensities with NumPyro's NUTS, and set the intervals beside the Wald ones.

    python benchmarks/sampler_study.py     # writes its table of results/accuracy.md

It needs cav in the folder that JAXMSM_DATA names.
"""

import os
import time
from pathlib import Path

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from pages import ACCURACY, fill, markdown

import jaxmsm

MODEL = jaxmsm.Model("1<->2, 2<->3, 1->4, 2->4, 3->4", exact=[4])
WARM_UP, DRAWS = 200, 1000


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    visits = jaxmsm.Visits(Path(os.environ["JAXMSM_DATA"]) / "cav.csv", id="PTNUM", time="years")
    fit = jaxmsm.fit_piecewise(visits, MODEL, priors={"*: rate": (-2, 2)})
    density, started = jaxmsm.log_density(fit), time.perf_counter()
    nuts = NUTS(
        potential_fn=lambda vector: -density(vector),
        inverse_mass_matrix=fit.covariance(full=True).to_numpy(),
        dense_mass=True,
        adapt_mass_matrix=False,
    )
    sampler = MCMC(nuts, num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
    sampler.run(jax.random.key(1), init_params=density.point)
    chains = np.asarray(sampler.get_samples(group_by_chain=True))
    seconds, sizes = time.perf_counter() - started, effective_sample_size(chains)

    tables = jaxmsm.fit_piecewise(visits, MODEL).estimates(), fit.with_draws(chains).estimates()
    ends = [[f"{x.ci_lower:.3f} to {x.ci_upper:.3f}" for x in one.itertuples()] for one in tables]
    rows = [
        [f"`{name}`", wald, posterior, f"{size:,.0f}"]
        for name, wald, posterior, size in zip(density.names, *ends, sizes, strict=True)
    ]
    table = markdown(["", "Wald, with no prior", "NUTS", "Effective draws"], rows) + (
        f"\n\nCompiling, {WARM_UP} steps of warm-up and {DRAWS:,} draws take {seconds:.0f} s. "
        f"For the rate that mixes worst, that is {sizes.min() / seconds:.0f} effective draws a "
        "second."
    )
    print(table)
    fill(ACCURACY, {"nuts": table})


if __name__ == "__main__":
    main()
