"""The trainer of `first_order` in DeepXDE: its network, derivatives, model and optimisers.

The equations are not written a second time. The recipe builds its rows from DeepXDE's network.
"""

import os

import numpy as np
import torch
from first_order import BATCH
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from macropinn.pinn.core.jets import Jet

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde  # noqa: E402

dde.config.set_default_float("float64")


class _Network:
    """Stands in for one of a recipe's networks, while a gradient is being taken."""

    def __init__(self, ours):
        self.ours, sizes = ours, [ours.inputs, *(units for _, units in ours.layers)]
        self.net = dde.nn.FNN(sizes, ours.activation, "Glorot normal")

    def __call__(self, weights, features, tape=None):
        if not torch.is_grad_enabled():
            return self.ours(weights, features, tape)
        layout = features[0]
        value, first, second = (
            torch.stack([getattr(x, part) for x in features], -1)
            for part in ("value", "first", "second")
        )
        if not len(first):
            return [Jet(y, layout.first, layout.second) for y in self.net(value).T]
        # The inputs to second order around each point, so that only the network is differentiated.
        x = value.new_zeros(len(value), len(first)).requires_grad_()
        moves, curved = x.T[..., None], range(len(first) - len(second), len(first))
        y = self.net(value + (first * moves).sum(0) + (second * moves[curved] ** 2).sum(0) / 2)
        return [self._jet(y, x, k, curved) for k in range(y.shape[1])]

    @staticmethod
    def _jet(y, x, k, curved):
        first = [dde.grad.jacobian(y, x, i=k, j=j) for j in range(x.shape[1])]
        second = [dde.grad.hessian(y, x, component=k, i=j, j=j) for j in curved]
        return Jet(y[:, k], *(torch.cat([x[:, :0], *part], 1).T for part in (first, second)))


class _Rows(dde.data.Data):
    loss = None

    def losses(self, targets, outputs, loss_fn, inputs, model, aux=None):
        return [self.loss()]

    def train_next_batch(self, batch_size=None):
        raise NotImplementedError("The recipe draws the points.")

    test = train_next_batch


class InDeepxde:
    def __init__(self, recipe, weights, names, optimiser, tuning):
        holders = [recipe, getattr(recipe, "value", None), getattr(recipe, "density", None)]
        self.name, *scalars = names
        self.holder = next(
            x for x in holders if getattr(x, "network", None) and x.network.name == self.name
        )
        self.network = _Network(self.holder.network)
        self.scalars = {name: dde.Variable(float(weights[name])) for name in scalars}
        dde.optimizers.set_LBFGS_options(maxcor=tuning.history, ftol=0, gtol=0)
        dde.optimizers.LBFGS_options.update(iter_per_step=BATCH, fun_per_step=3 * BATCH)
        self.model = dde.Model(_Rows(), self.network.net)
        variables, rate = list(self.scalars.values()), tuning.rate if optimiser == "adam" else None
        self.model.compile(optimiser, rate, external_trainable_variables=variables, verbose=0)
        self.optimiser = self.model.opt
        for parameter in self.optimiser.param_groups[0]["params"]:
            parameter.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))

    def batch(self, weights, loss):
        net = self.network.net
        vector_to_parameters(weights[self.name].clone(), net.parameters())
        for name, variable in self.scalars.items():
            variable.data.copy_(weights[name])

        def present():
            return weights | self.scalars | {self.name: parameters_to_vector(net.parameters())}

        self.model.data.loss = lambda: loss(present())
        self.holder.network, unused = self.network, np.zeros((1, self.network.ours.inputs))
        try:
            for _ in range(BATCH if isinstance(self.optimiser, torch.optim.Adam) else 1):
                # What `Model.train` does in each iteration, without its logging.
                self.model.train_step(unused, None, None)
        finally:
            self.holder.network = self.network.ours
        return {name: x.detach().clone() for name, x in present().items()}
