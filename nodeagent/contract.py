"""Checks a plug-in's agent against the contract as it runs, so that a mistake is named where it is made."""

import inspect
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from nodeagent import wire
from nodeagent.agent import Agent, ArrayAgent, Delivery, Group, Kind, Rows, State
from nodeagent.arrays import Mask
from nodeagent.errors import InputError, suggest
from nodeagent.registry import JobContract, class_named


class ContractError(InputError):
    """A plug-in breaks a rule of docs/extending.md."""

    def __init__(self, method: object, rule: str) -> None:
        super().__init__(f"plug-in {method!r}: {rule}")


def describe_failure(error: BaseException, file: str | None) -> str:
    """An exception in one line, with the last line of the plug-in's `file` that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.filename == file]
    place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return f"{type(error).__name__}{place}: {error}"


class CheckedAgent(Agent):
    """Passes every call on to a plug-in's agent, and checks what comes back."""

    def __init__(self, method: str, job: JobContract, agent: Any, group: Group, settings: Any) -> None:
        self._method, self._job, self._size = method, job, group.size
        self._file = getattr(inspect.getmodule(agent), "__file__", None)
        with self._calling("__init__(group, settings)"):
            self._agent: Agent = agent(group, settings)
        rounds, kinds = (getattr(self._agent, name, None) for name in ("rounds", "kinds"))
        if not (isinstance(rounds, int) and rounds >= 1):
            raise self._broken("an agent declares `rounds`, a whole number of at least 1.")
        if not (isinstance(kinds, Mapping) and all(isinstance(kind, Kind) for kind in kinds.values())):
            raise self._broken("an agent declares `kinds`, a mapping from each message's name to its Kind.")
        self.rounds, self.kinds = rounds, kinds
        for name, kind in kinds.items():
            with self._calling(f"the kind {name!r}"):
                numeric = all(np.dtype(code).base.kind in "biuf" for code in kind.columns.values())
            if not numeric or "node" in kind.columns:
                raise self._broken(
                    f"the columns of the kind {name!r} must be numbers, and none named 'node'."
                )
        self.save()

    def _broken(self, rule: str) -> ContractError:
        return ContractError(self._method, rule)

    @contextmanager
    def _calling(self, call: str) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise self._broken(
                f"an agent copes with any step, even one without samples or messages, but {call} raised "
                + describe_failure(error, self._file)
            ) from error

    def _check_tables(self, call: str, tables: object) -> None:
        if not isinstance(tables, Mapping):
            raise self._broken(f"{call} returns a mapping from names to Rows, not {type(tables).__name__}.")
        for name, rows in tables.items():
            self._check_rows(f"{name!r} from {call}", rows)

    def _check_rows(self, what: str, rows: object) -> None:
        if not isinstance(rows, Rows):
            raise self._broken(f"{what} must be Rows, not {type(rows).__name__}.")
        slot = rows.slot
        whole = isinstance(slot, np.ndarray) and slot.ndim == 1 and (slot.dtype.kind in "iu" or not len(slot))
        if not (whole and ((slot >= 0) & (slot < self._size)).all()):
            raise self._broken(
                f"the slots of {what} must be an array of row numbers within the group, not node numbers."
            )
        for name, column in rows.columns.items():
            numeric = isinstance(column, np.ndarray) and column.dtype.kind in "biuf"
            if not (numeric and column.shape[:1] == slot.shape):
                raise self._broken(
                    f"column {name!r} of {what} must be an array of numbers, one for each slot."
                )

    def _check_message(self, name: str, rows: Rows) -> None:
        if name not in self.kinds:
            raise self._broken(
                f"send() may send only declared kinds, not {name!r}. {suggest(name, self.kinds)}"
            )
        kind = self.kinds[name]
        for column, code in kind.columns.items() if len(rows) else ():
            if column not in rows.columns or rows[column].shape[1:] != np.dtype(code).shape:
                raise self._broken(
                    f"a {name!r} message needs the column {column!r}, shaped as its Kind says."
                )
        if len(rows) > kind.max_rows:
            senders = np.column_stack([rows.slot, rows["to"] if "to" in kind.columns else rows.slot])
            if np.unique(senders, axis=0, return_counts=True)[1].max() > kind.max_rows:
                raise self._broken(f"a {name!r} message may hold only its Kind's max_rows, {kind.max_rows}.")

    def sense(self, step: int, samples: Rows) -> None:
        with self._calling("sense()"):
            self._agent.sense(step, samples)

    def send(self, turn: int) -> Mapping[str, Rows]:
        with self._calling("send()"):
            messages = self._agent.send(turn)
        self._check_tables("send()", messages)
        for name, rows in messages.items():
            self._check_message(name, rows)
        return messages

    def receive(self, turn: int, inbox: Mapping[str, Delivery]) -> None:
        with self._calling("receive()"):
            self._agent.receive(turn, inbox)

    def estimates(self) -> Mapping[str, Rows]:
        with self._calling("estimates()"):
            tables = self._agent.estimates()
        self._check_tables("estimates()", tables)
        if (needed := self._job.every_step) and needed not in tables:
            raise self._broken(f"estimates() must give the table {needed!r} in every step.")
        for name, columns in self._job.tables.items():
            if tables.get(name) and (missing := [key for key in columns if key not in tables[name].columns]):
                raise self._broken(f"the table {name!r} from estimates() needs the column {missing[0]!r}.")
        if self._job.rules and (rule := class_named(self._job.rules)(tables, self._size)):
            raise self._broken(rule)
        return tables

    def commands(self) -> Rows:
        with self._calling("commands()"):
            rows = self._agent.commands()
        self._check_rows("the result of commands()", rows)
        return rows

    def save(self) -> State:
        for name, array in self._agent.state.items() if isinstance(self._agent, ArrayAgent) else ():
            if not (isinstance(array, np.ndarray) and array.shape[:1] == (self._size,)):
                raise self._broken(f"state[{name!r}] must be an array with one row for each slot.")
        with self._calling("save()"):
            state = self._agent.save()
        try:
            wire.pack(state)
        except (TypeError, OverflowError) as error:
            raise self._broken(f"the state holds only numeric arrays and plain values: {error}.") from error
        return state

    def restore(self, state: State) -> None:
        with self._calling("restore()"):
            self._agent.restore(state)

    def forget(self, crashed: Mask) -> None:
        with self._calling("forget()"):
            self._agent.forget(crashed)
