"""Wait until a stream has fragments that a run would act on."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from datetime import timedelta
from typing import Any

from airflow.sdk import BaseSensorOperator, Context
from airflow.triggers.base import BaseTrigger, TriggerEvent
from asgiref.sync import sync_to_async

from ncc_pipeline.airflow.hooks import DEFAULT_CONNECTION, NccHook

__all__ = ["NccNewFragmentsSensor"]


def _count_waiting(conn_id: str, stream: str) -> int:
    from ncc_pipeline.operations.administration import count_waiting

    return count_waiting(NccHook(conn_id).get_database(), stream)


class NewFragmentsTrigger(BaseTrigger):
    def __init__(self, conn_id: str, stream: str, interval: float) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.conn_id, self.stream, self.interval = conn_id, stream, interval

    def serialize(self) -> tuple[str, dict[str, Any]]:
        arguments = {"conn_id": self.conn_id, "stream": self.stream, "interval": self.interval}
        return f"{__name__}.{type(self).__name__}", arguments

    async def run(self) -> AsyncIterator[TriggerEvent]:
        while not (waiting := await sync_to_async(_count_waiting)(self.conn_id, self.stream)):
            await asyncio.sleep(self.interval)
        yield TriggerEvent({"stream": self.stream, "waiting": waiting})


class NccNewFragmentsSensor(BaseSensorOperator):
    """Succeeds once the stream has new, late or edited fragments. Unless `deferrable` is off, it holds no worker."""

    template_fields: Sequence[str] = ("stream", "conn_id")

    def __init__(
        self, *, stream: str = "default", conn_id: str = DEFAULT_CONNECTION, deferrable: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.stream = stream
        self.conn_id = conn_id
        self.deferrable = deferrable

    def poke(self, context: Context) -> bool:
        return _count_waiting(self.conn_id, str(self.stream)) > 0

    def execute(self, context: Context) -> None:
        if not self.deferrable:
            super().execute(context)
        elif not self.poke(context):
            trigger = NewFragmentsTrigger(self.conn_id, str(self.stream), self.poke_interval)
            self.defer(trigger=trigger, method_name="execute_complete", timeout=timedelta(seconds=self.timeout))

    def execute_complete(self, context: Context, event: dict[str, Any]) -> None:
        self.log.info("Stream %r has %d fragments waiting", event["stream"], event["waiting"])
