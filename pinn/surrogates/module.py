"""A surrogate as a torch module of the states and the parameters."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..modules.pieces import NO_FOLDS, lagrange
from ..modules.solution import laid_out_for_export
from . import radial
from .family import Joined, landmark
from .mesh import BESIDE, DEGREE, Axis
from .outputs import Output
from .reading import BEYOND
from .recipe import SurrogateRecipe
from .region import ROUNDING, Region


def _buffers(module: nn.Module, **arrays: np.ndarray) -> None:
    for name, x in arrays.items():
        module.register_buffer(name, torch.tensor(x))


class _Radial(nn.Module):
    """As `Output`."""

    folds: Tensor
    lengths: Tensor
    low: Tensor
    spans: Tensor
    centres: Tensor
    of_the_size: Tensor
    mean: Tensor

    def __init__(self, output: Output) -> None:
        super().__init__()
        lengths, folds = output.form.stretch
        mean, weights = output.shape_layer
        self.weights = nn.Parameter(torch.tensor(weights.T))
        _buffers(
            self,
            folds=np.where(folds, folds, NO_FOLDS),
            lengths=np.exp(lengths),
            low=output.units.low,
            spans=output.units.spans,
            centres=output.units.centres,
            of_the_size=np.vstack(output.size.layer(output.log_sizes)),
            mean=mean,
        )

    def hidden(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The units, and the output's size."""
        t = ((shares - self.low) / self.spans).clamp(-radial.BEYOND, 1 + radial.BEYOND)
        u = (t * self.folds.expm1()).log1p() / self.folds / self.lengths
        units = 1 / (1 + (u[:, None] - self.centres).square().sum(2))
        return units, (self.of_the_size[0] + units @ self.of_the_size[1:]).exp()

    def forward(self, shares: Tensor, columns: Tensor) -> Tensor:
        """Each point reads its own `columns`."""
        units, size = self.hidden(shares)
        return size * (self.mean[columns] + (self.weights[columns] * units[:, None]).sum(2))


class _Scalars(nn.Module):
    def __init__(self, joined: Joined, names: Sequence[str]) -> None:
        super().__init__()
        self.each = nn.ModuleList(_Radial(joined.output(x)) for x in names)

    def forward(self, shares: Tensor) -> Tensor:
        first = torch.zeros_like(shares[:, :1], dtype=torch.long)
        return torch.cat([shares[:, :0], *(x(shares, first) for x in self.each)], 1)


class _Stencil(nn.Module):
    """As `Axis.stencil`."""

    nodes: Tensor
    starts: Tensor

    def __init__(self, axis: Axis) -> None:
        super().__init__()
        _buffers(self, nodes=axis.nodes, starts=axis.starts)

    def forward(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        piece = (positions[:, None] >= self.nodes[self.starts[1:]] - BESIDE).sum(1)
        nodes = self.starts[piece][:, None] + torch.arange(DEGREE + 1, device=piece.device)
        return nodes, lagrange(positions, self.nodes[nodes])


def _position(x: Tensor, landmarks: Tensor) -> Tensor:
    below = (x[:, None] >= landmarks[:, 1:-1]).sum(1, keepdim=True)
    low, high = (landmarks.gather(1, below + k)[:, 0] for k in (0, 1))
    return below[:, 0] + ((x - low) / (high - low)).clamp(-BEYOND, 1 + BEYOND)


class _OnTheMesh(nn.Module):
    def __init__(self, joined: Joined, names: Sequence[str]) -> None:
        super().__init__()
        mesh, outline = joined.mesh, joined.outline
        assert mesh
        self.along = [outline.states.index(x) for x in outline.continuous]
        self.regimes = [(outline.states.index(k), len(x)) for k, x in outline.regimes.items()]
        self.stencils = nn.ModuleList(map(_Stencil, mesh.axes))
        self.counts = [x.nodes.size for x in mesh.axes]
        self.each = nn.ModuleList(_Radial(joined.output(x)) for x in names)

    def forward(self, shares: Tensor, positions: Tensor) -> Tensor:
        weights = torch.ones_like(shares[:, :1])
        index = torch.zeros_like(weights, dtype=torch.long)
        for k, stencil in enumerate(self.stencils):
            nodes, own = stencil(positions[:, self.along[k]])
            index = (index[:, :, None] * self.counts[k] + nodes[:, None]).flatten(1)
            weights = (weights[:, :, None] * own[:, None]).flatten(1)
        for column, count in self.regimes:
            index = index * count + positions[:, column, None].long()
        return torch.stack([(x(shares, index) * weights).sum(1) for x in self.each], 1)


class _OfEachNetwork(nn.Module):
    """For scattered points: v is a weighted sum of the members' own networks."""

    landmarks: Tensor
    vectors: Tensor
    inverse: Tensor
    sizes: Tensor

    def __init__(self, joined: Joined, networks: Sequence[nn.Module]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        self.radial = _Radial(v := joined.output("v"))
        _buffers(self, vectors=v.units.vectors, inverse=v.shape.inverse, sizes=v.sizes)
        most = max(2, *(x.size for x in joined.first.landmarks.values()))
        padded = [
            [np.pad(x, (0, most + 1 - x.size), "edge") for x in each.landmarks.values()]
            for each in joined.members
        ]
        _buffers(self, landmarks=np.array(padded))
        self.is_regime = [x in joined.outline.regimes for x in joined.outline.states]

    def forward(self, shares: Tensor, positions: Tensor) -> Tensor:
        below = (positions * positions.new_tensor(self.is_regime)).long()
        states, values = torch.arange(len(self.is_regime), device=shares.device), []
        for k, network in enumerate(self.networks):
            low, high = (self.landmarks[k][states, below + side] for side in (0, 1))
            values.append(network(low + (high - low) * (positions - below)))
        (units, size), shapes = self.radial.hidden(shares), torch.cat(values, 1) / self.sizes
        # In any other order of these products, rounding would grow with the largest inverse.
        modes = (shapes - (mean := shapes.mean(1, keepdim=True))) @ self.vectors
        return size * (mean + (units @ self.vectors * self.inverse * modes).sum(1, keepdim=True))


class _Branch(nn.Module):
    def __init__(self, recipe: SurrogateRecipe, joined: Joined, scalars: Sequence[str]) -> None:
        super().__init__()
        self.is_regime = [x in joined.outline.regimes for x in joined.outline.states]
        self.numbers = _Scalars(joined, scalars)
        self.landmarks = nn.ModuleList(
            _Scalars(joined, [landmark(state, k) for k in range(x.size)])
            for state, x in joined.first.landmarks.items()
        )
        self.functions = (
            _OnTheMesh(joined, recipe.functions)
            if joined.mesh
            else _OfEachNetwork(joined, [recipe.run_of(x).module() for x in joined.members])
        )

    def forward(self, points: Tensor, shares: Tensor) -> Tensor:
        positions = []
        for k, landmarks in enumerate(self.landmarks):
            x, own = points[:, k], landmarks(shares)
            if self.is_regime[k]:
                positions.append((x[:, None] - own).abs().argmin(1).to(x.dtype))
            else:
                positions.append(_position(x, own))
        functions = self.functions(shares, torch.stack(positions, 1))
        return torch.cat([functions, self.numbers(shares)], 1)


class _Outside(nn.Module):
    """As `Region.distances`."""

    normals: Tensor
    limits: Tensor
    inside: Tensor
    holes: Tensor

    def __init__(self, region: Region) -> None:
        super().__init__()
        own = ("normals", "limits", "inside", "holes")
        _buffers(self, **{name: getattr(region, name) for name in own})

    def forward(self, shares: Tensor) -> Tensor:
        found = (shares @ self.normals.T - self.limits).amax(1)
        if self.holes.shape[0]:
            ours, theirs = (
                (shares[:, None] - x).norm(dim=2).amin(1) for x in (self.inside, self.holes)
            )
            found = torch.maximum(found, (2 * ours - theirs) / 3)
        return found


class SurrogateModule(nn.Module):
    """Maps a tensor (points, states and then parameters) to (points, fields and then scalars).

    `states` and `fields` name the columns of the two. Outside the parameters' ranges, and where
    the surrogate has no answer, it gives NaN.
    """

    in_logs: Tensor
    origin: Tensor
    spans: Tensor

    def __init__(self, recipe: SurrogateRecipe, branches: Sequence[Joined]) -> None:
        super().__init__()
        ranges, states = recipe.ranges, recipe.model.outline.states
        scalars = [x for x in branches[0].scalars if all(x in each.scalars for each in branches)]
        self.states, self.fields = [*states, *ranges.names], [*recipe.functions, *scalars]
        self.count = len(states)
        self.branches = nn.ModuleList(_Branch(recipe, x, scalars) for x in branches)
        self.regions = nn.ModuleList(_Outside(x.region) for x in branches)
        _buffers(self, in_logs=ranges.in_logs, origin=ranges.origin, spans=ranges.spans)
        laid_out_for_export(self)

    def forward(self, points: Tensor) -> Tensor:
        points = points.to(self.origin.dtype)
        values = points[:, self.count :]
        scaled = torch.where(self.in_logs, torch.where(self.in_logs, values, 1).log(), values)
        shares = (scaled - self.origin) / self.spans
        found = torch.full_like(points[:, :1], torch.nan)
        for branch, outside in zip(self.branches, self.regions):  # noqa: B905
            holds = outside(shares.detach()) <= ROUNDING
            found = torch.where(holds[:, None], branch(points, shares), found)
        return found
