"""Keeping a group of actors at work, and replacing what is lost."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from raysolve.cluster.actors import ActorGroup, Seat, dismiss, responsive
from raysolve.cluster.calls import Lost, NotOnNode
from raysolve.cluster.connection.runtime import connect
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.errors import ClusterError

T = TypeVar("T")

_log = logging.getLogger("raysolve")


class Supervisor:
    """Ray is not touched before `actors` is called."""

    def __init__(self, request: Request, options: ClusterOptions, *, fits: bool) -> None:
        self.request, self._options, self._fits = request, options, fits
        self.group: ActorGroup | None = None
        self.restarts = 0
        self.data_losses = 0  # a stored object that is older than the last may be gone
        # Work that needs CPUs of its own, and so comes before the workers reserve them.
        self.preparations: list[Callable[[], None]] = []
        self._survivors: list[Seat] = []

    def actors(self) -> ActorGroup:
        if self.group is None:
            connect(self._options.address)
            alive = responsive([seat.actor for seat in self._survivors])
            self._survivors = [seat for seat in self._survivors if seat.actor in alive]
            for prepare in self.preparations:
                prepare()
            self.group = ActorGroup(self.request, self._options, self._survivors, self._fits)
            self._survivors = []
        return self.group

    def run(self, action: Callable[[], T]) -> T:
        """Repeat an action until nothing is lost during it."""
        while True:
            try:
                return action()
            except Lost as loss:
                self._recover(loss)
            except NotOnNode:  # found before any work, and the caller may go on without the file
                raise
            except BaseException:
                self._abandon()
                raise

    def regroup(self) -> None:
        """Give up the CPUs until `actors` is called again. The workers keep what they have read."""
        if group := self.group:
            self.group, self._survivors = None, group.disband(busy=False)

    def close(self) -> None:
        self.regroup()
        survivors, self._survivors, self.preparations = self._survivors, [], []
        dismiss(survivors, busy=False)

    def _recover(self, loss: Lost) -> None:
        if self.restarts == self._options.max_restarts:
            self._abandon()
            who = "a worker, a node or the coordinator" if self._fits else "a worker or a node"
            raise ClusterError(
                f"{who} was lost, and the {self._work} has used its "
                f"max_restarts={self.restarts}. {loss.reason}"
            ) from loss.__cause__
        _log.warning("Restarting the %s's actors: %s", self._work, loss.reason.splitlines()[0])
        self.restarts += 1
        self.data_losses += loss.data_too
        self.request = replace(self.request, may_shrink=True)
        if group := self.group:
            self.group, self._survivors = None, group.disband(busy=True)

    def _abandon(self) -> None:
        """The actors may be in the midst of long calls, so they are not kept."""
        group, survivors, self.group, self._survivors = self.group, self._survivors, None, []
        dismiss(group.disband(busy=True) if group else survivors, busy=True)

    @property
    def _work(self) -> str:
        return "fit" if self._fits else "scoring"
