"""An RC network with pins, whose conductances are a sum of terms.

The nodes are r states, then f faces, and last the reference. A conductance g between the nodes i
and j adds -g (e_i - e_j)(e_i - e_j)' to the block matrix [[A, B], [C, 0]], in which a face's
column is its ambient and its row is its flow. Then each row of a state is divided by its
capacity. So whatever the weights are, the heat that leaves one node enters another.

A model of this structure is a stack of models, one for each term, and `views.Mixture` adds them up
for one point. The conductances to a face are its areas, and their term is multiplied by its film
coefficient. The coordinates are the logarithms of the conductances and then of the capacities.
It runs on NumPy's arrays.
"""

from typing import ClassVar

import numpy as np

from jaxred.losses.linearization import Combine
from jaxred.structures.protocol import Structure
from jaxred.systems.capacities import capacities_of
from jaxred.systems.model import Model, as_block, from_block
from jaxred.typing import AnyArray, Count

# In logarithms, how far a weight may fall below its start, and rise above it. The bounds only keep
# the arithmetic sound: a weight at the lower one is dead.
_LOWEST, _HIGHEST = 25.0, 15.0
# In logarithms again: a kick brings a dead conductance back to this far below its start, and moves
# each weight by up to half of the second number.
_REVIVED, _KICK = 3.0, 1.0


class RcNetwork(Structure):
    """Made by `of`.

    Attributes:
        ends: the two nodes of each conductance, as two rows. The first is a state.
        term: the term of each conductance.
        inflows: r by m, the heat that each source puts into each state. It is held.
        readout: p by r, the rows of C for the temperatures. It is held.
        total_areas: of each face. They are held, so only each state's share is fitted.
        start: the coordinates at which the network was made.
        fastest: no state may drain faster than this rate.
        largest_factors: the most that each term is ever multiplied by.
    """

    ends: np.ndarray
    term: np.ndarray
    inflows: np.ndarray
    readout: np.ndarray
    total_areas: np.ndarray
    start: np.ndarray
    largest_factors: np.ndarray
    fastest: float = np.inf

    name: ClassVar[str] = "reciprocal"
    kicks: ClassVar[int] = 1

    @staticmethod
    def of(
        conductances: np.ndarray,
        capacities: np.ndarray,
        inflows: np.ndarray,
        readout: np.ndarray,
        largest_factors: np.ndarray,
    ) -> "RcNetwork":
        """The networks on the pattern of a given one.

        `conductances` is indexed by term, state and node. Its upper triangle counts.
        """
        term, *ends = np.nonzero(np.triu(conductances, 1))
        start = np.log(np.append(conductances[term, *ends], capacities))
        areas = conductances[:, :, len(capacities) : -1].sum((0, 1))
        return RcNetwork(np.array(ends), term, inflows, readout, areas, start, largest_factors)

    @property
    def order(self) -> int:
        return len(self.inflows)

    @property
    def on_face(self) -> np.ndarray:
        """By conductance and face: 1 where it is an area of that face."""
        return 1.0 * (self.ends[1, :, None] == self.order + np.arange(len(self.total_areas)))

    def incidence(self, ports: int) -> np.ndarray:
        """e_i - e_j for each conductance, as a column, with so many rows between the states and
        the faces. A face's sign is that of a flow out of the network."""
        r, faces = self.order, len(self.total_areas)
        nodes = np.eye(r + faces + 1)[:-1]
        return np.insert(nodes[:, self.ends[0]] - nodes[:, self.ends[1]], [r] * ports, 0, axis=0)

    def weights(self, coordinates: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        """The conductances and the capacities."""
        conductances, capacities = np.split(np.exp(coordinates), [-self.order])
        on_face = self.on_face
        scales = on_face @ (self.total_areas / (conductances @ on_face) - 1) + 1
        return conductances * scales, capacities

    def decode(self, coordinates: AnyArray) -> Model:
        blocks = [frame.matrix for frame in self.frame(coordinates).terms]
        return from_block(np.array(blocks), self.order)

    def capacities(self, model: Model) -> np.ndarray:
        whole = Model(*(np.tensordot(self.largest_factors, stack, 1) for stack in model))
        inflows = np.hstack([self.inflows, whole.C[len(self.readout) :].T])
        return np.asarray(capacities_of(whole, np.exp(self.start[-self.order :]), inflows))

    def encode(self, model: Model) -> np.ndarray:
        capacities = self.capacities(model)
        between, to_faces = capacities[:, None] * model.A, model.C[:, len(self.readout) :].mT
        leaks = -between.sum(2, keepdims=True) - to_faces.sum(2, keepdims=True)
        conductances = np.concatenate([between, to_faces, leaks], 2)[self.term, *self.ends]
        return self.project(np.log(np.maximum(np.append(conductances, capacities), 1e-300)))

    def project(self, coordinates: AnyArray) -> np.ndarray:
        """Within the bounds, and with enough capacity at each state to keep it under `fastest`."""
        conductances, capacities = self.weights(
            np.clip(coordinates, self.start - _LOWEST, self.start + _HIGHEST)
        )
        drains = abs(self.incidence(0)[: self.order]) @ (
            conductances * self.largest_factors[self.term]
        )
        return np.log(np.append(conductances, np.maximum(capacities, drains / self.fastest)))

    def disturb(self, best: AnyArray, origin: AnyArray, kick: Count, uniform: AnyArray) -> AnyArray:
        return np.maximum(best, self.start - _REVIVED) + _KICK * (uniform[: len(best)] - 0.5)

    def frame(self, coordinates: AnyArray) -> "_StackFrame":
        return _StackFrame(self, np.asarray(coordinates))


class _StackFrame:
    """The derivatives of the stack, which are those of each term on its own."""

    rank_one = False

    def __init__(self, network: RcNetwork, coordinates: np.ndarray) -> None:
        (r, m), p = network.inflows.shape, len(network.readout)
        faces = len(network.total_areas)
        self.network, self.size = network, len(coordinates)
        self.conductances, capacities = network.weights(coordinates)
        self.divisors = np.append(capacities, np.ones(p + faces))[:, None]
        self.rows, self.columns_of = network.incidence(p) / self.divisors, network.incidence(m)
        held = Model(
            np.zeros((r, r)),
            np.pad(network.inflows, ((0, 0), (0, faces))),
            np.pad(network.readout, ((0, faces), (0, 0))),
        )
        self.held = as_block(held) / self.divisors
        self.on_face = network.on_face
        self.face_shares = self.on_face * self.conductances[:, None] / network.total_areas
        self.terms = [self.at(factors) for factors in np.eye(len(network.largest_factors))]

    def at(self, shares: AnyArray) -> "_PointFrame":
        return _PointFrame(self, np.asarray(shares))

    def push(self, direction: AnyArray) -> np.ndarray:
        return np.array([frame.push(direction) for frame in self.terms])

    def curvature(self, direction: AnyArray) -> np.ndarray:
        return np.array([frame.curvature(direction) for frame in self.terms])

    def pull(self, matrices: AnyArray) -> np.ndarray:
        return np.sum([frame.pull(x) for frame, x in zip(self.terms, matrices, strict=True)], 0)

    def columns(self, left: AnyArray, right: AnyArray, combine: Combine) -> AnyArray:
        raise NotImplementedError("a stack changes by more than rank one; take `at` of it")


class _PointFrame:
    """The block matrix at some factors of the terms, and its derivatives in the coordinates.

    Each conductance changes it by rank one, and so does each capacity. That the areas of a face
    keep their sum is a last step of the chain rule: the mean change of its logarithms is removed.
    """

    rank_one = True

    def __init__(self, stack: _StackFrame, factors: np.ndarray) -> None:
        self.stack, self.size, self.order = stack, stack.size, stack.network.order
        self.left = -stack.rows * (factors[stack.network.term] * stack.conductances)
        self.right = stack.columns_of
        self.matrix = factors[0] * stack.held + self.left @ self.right.T

    def _face_means(self, values: np.ndarray) -> np.ndarray:
        """For each area, the mean of the values over its face; and zero for other conductances."""
        return np.asarray(self.stack.on_face @ (values @ self.stack.face_shares))

    def _relative_changes(self, direction: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the conductances, and as a column those of the divisors of the rows."""
        logs, growth = np.split(np.asarray(direction), [-self.order])
        growth = np.pad(growth, (0, len(self.matrix) - self.order))
        return logs - self._face_means(logs), growth[:, None]

    def push(self, direction: AnyArray) -> np.ndarray:
        changes, growth = self._relative_changes(direction)
        return np.asarray((self.left * changes) @ self.right.T - growth * self.matrix)

    def curvature(self, direction: AnyArray) -> np.ndarray:
        changes, growth = self._relative_changes(direction)
        first = (self.left * changes) @ self.right.T
        second = (self.left * (changes**2 - self._face_means(changes**2))) @ self.right.T
        return np.asarray(second - 2 * growth * first + growth**2 * self.matrix)

    def _with_sums_held(self, slopes: np.ndarray) -> np.ndarray:
        """From slopes in free logarithms, along the last axis, to those in the coordinates."""
        by_conductance = slopes[..., : -self.order]
        by_conductance -= (by_conductance @ self.stack.on_face) @ self.stack.face_shares.T
        return slopes

    def pull(self, matrices: AnyArray) -> np.ndarray:
        by_conductance = ((matrices @ self.right) * self.left).sum(-2)
        by_capacity = -(matrices * self.matrix).sum(-1)[..., : self.order]
        return self._with_sums_held(np.concatenate([by_conductance, by_capacity], -1))

    def columns(self, left: AnyArray, right: AnyArray, combine: Combine) -> np.ndarray:
        states = slice(self.order)
        lefts = np.concatenate([left @ self.left, -left[..., states]], -1)
        rights = np.concatenate([right @ self.right, right @ self.matrix[states].T], -1)
        return self._with_sums_held(np.asarray(combine(lefts, rights)))
