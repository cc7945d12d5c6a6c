"""A user's models and method. The saved study holds a digest of this file, so never edit it."""

import numpyro.distributions as dist

import jaxsde
from jaxsde import Free


class Room(jaxsde.Model):
    tau: float = Free(lower=0)
    obs_var: float = Free(lower=0)

    def sde(self):
        return jaxsde.LinearSDE([[-1 / self.tau]], obs_var=self.obs_var)


class First(jaxsde.Method):
    def search(self, problem, key):
        return problem.finish(problem.starts[0], polish=False)


low = jaxsde.WhiteNoise(mean=Free(prior=dist.Normal(0, 1)))
high = jaxsde.WhiteNoise(mean=Free(prior=dist.Normal(5, 1)))
