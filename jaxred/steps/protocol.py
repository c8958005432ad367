"""What `Palm` asks of a step rule."""

from typing import ClassVar, Protocol, runtime_checkable

from jaxtyping import Array

from jaxred.steps.blocks import Block, StepInfo
from jaxred.trees import Foreign, Module, unwrapped
from jaxred.typing import PyTree


@runtime_checkable
class StepRule(Protocol):
    """Both methods run under jit. Each block has its own state, whose shapes must stay fixed."""

    def init(self, block: Block) -> PyTree:
        """The first state for this block.

        Args:
            block: at the start of the run.
        """

    def update(self, block: Block, state: PyTree) -> tuple[Array, PyTree, StepInfo | None]:
        """The next point, the next state, and `block.info(...)` or None.

        Args:
            block: at the current point.
            state: what the last call returned for this block.
        """


class Rule(Module):
    """The base of the rules that ship. It has the defaults for what else `Palm` asks of a rule."""

    # Whether every step keeps A stable by itself, so that signs and zeros are set enough.
    keeps_stability: ClassVar[bool] = False
    # Completes the note "The error rose, because ...".
    why_it_rises: ClassVar[str] = "this step rule does not promise descent"

    def init(self, block: Block) -> PyTree:
        return None

    def update(self, block: Block, state: PyTree) -> tuple[Array, PyTree, StepInfo | None]:
        raise NotImplementedError

    def without_reverse_mode(self) -> str | None:
        """Why a step has no derivative in reverse mode, if it has none."""
        return None


class ForeignRule(Foreign, Rule):
    """A user's rule, with those defaults."""

    def __repr__(self) -> str:
        return repr(unwrapped(self))
