"""The one loop of refinement: solve the steps that a policy proposes, and keep the best result.

A policy is a generator. It yields each `Step`, is sent the `Attempt` that came of it, and returns
the reason why it stopped. A step that proves too large is thrown back as a `TooLargeError`.
"""

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from jaxbounds.discretization import Cost
from jaxbounds.memory import TooLargeError, device_memory, machine_memory, size_failure
from jaxbounds.status import Status


@dataclass(frozen=True)
class Budget:
    """What a search may spend, from the moment that this is made.

    Attributes:
        seconds: The time in all.
        memory: Bytes on the host, for meshing and for methods that solve in NumPy.
        device: Bytes on JAX's devices, for compiled kernels.
    """

    seconds: float
    memory: float
    device: float
    started: float = field(default_factory=lambda: time.monotonic())

    @classmethod
    def of(
        cls, seconds: float = math.inf, memory: float | None = None, moduli: Any = None
    ) -> "Budget":
        """By default any time, so that the outcome is always the same, and half of the memory.

        The devices that count are those of the `moduli`, if these are sharded.
        """
        host, device = machine_memory(), device_memory(moduli)
        if memory is None:
            return cls(seconds, host / 2, device / 2)
        return cls(seconds, min(memory, host), min(memory, device))

    @property
    def spent(self) -> float:
        """The seconds that have passed."""
        return time.monotonic() - self.started

    @property
    def left(self) -> float:
        """The seconds that are left."""
        return self.seconds - self.spent

    def objection(self, what: object, cost: Cost, on_device: bool) -> str | None:
        """Why work of that cost, compiling included, does not fit; None if it does."""
        if cost.memory > (memory := self.device if on_device else self.memory):
            return f"{what} would exceed max_memory = {memory:.3g} bytes"
        if cost.compiling + cost.seconds > self.left:
            return f"{what} would exceed max_seconds = {self.seconds:.3g}"
        return None


class Step(NamedTuple):
    """A method to try; and, if a budget has limited its iterations, the same without that limit."""

    method: Any
    unlimited: Any = None


class Attempt(NamedTuple):
    """What came of one step.

    Attributes:
        gap: The widest relative gap.
        result: The `Bounds`; None where only laws were solved, and no cell problem.
        fields: The solution on a mesh for each law, if they were kept.
    """

    method: Any
    gap: float
    result: Any = None
    fields: Sequence[Any] = ()


Policy = Generator[Step, Attempt, str]


@dataclass
class Search:
    """The best attempt on one cell so far, and why each policy has stopped.

    Attributes:
        attempt: Solves the cell by a method.
        report: Called before each step with its method and the best gap so far.
    """

    rtol: float
    budget: Budget
    attempt: Callable[[Any], Attempt]
    report: Callable[[Any, float], None] | None = None
    best: Attempt | None = None
    reasons: list[str] = field(default_factory=list)

    @property
    def gap(self) -> float:
        """The best gap so far."""
        return math.inf if self.best is None else self.best.gap

    def solve(self, step: Step) -> Attempt:
        """Try one step. It is kept if it is the best, or if it is a later one that meets `rtol`."""
        if self.report is not None:
            self.report(step.method, self.gap)
        attempt = self.attempt(step.method)
        if step.unlimited not in (None, step.method) and attempt.result.status == Status.OK:
            # Its limit was never reached.
            attempt = attempt._replace(result=replace(attempt.result, method=step.unlimited))
        if attempt.gap <= max(self.gap, self.rtol) or self.best is None:
            self.best = attempt
        return attempt

    def follow(self, policy: Policy) -> None:
        """Solve the steps of a policy until it stops, or gives up at a step that is too large."""
        try:
            step = next(policy)
            while True:
                outcome = self._outcome(step)
                too_large = isinstance(outcome, str)
                step = policy.throw(TooLargeError(outcome)) if too_large else policy.send(outcome)
        except StopIteration as end:
            self.reasons += [end.value] if end.value else []
        except Exception as error:
            if (reason := size_failure("meshing", error)) is None:
                raise
            self.reasons.append(reason)

    def _outcome(self, step: Step) -> Any:
        """The attempt, or why the step was too large."""
        try:
            return self.solve(step)
        except Exception as error:
            if (reason := size_failure(step.unlimited or step.method, error)) is None:
                raise
            return reason
