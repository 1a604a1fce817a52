"""Waits for a call that runs on Rust's threads, in a thread or in an event loop.

Whatever ends the wait early cancels the call: Ctrl-C, a task's cancellation, or an exception from
the progress callback.
"""

import asyncio
import atexit
import itertools
import select
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import ClassVar, TypeVar, cast

from ._native import Call, Failure, Mailbox, Step, farewells
from ._results import Progress, exception

Outcome = TypeVar("Outcome")
Reporter = Callable[[Progress], object]

# A signal that lands on another thread does not end a poll, so the main one must look up by itself.
SIGNAL_CHECK_MILLISECONDS = 100

# None is used twice, since the news of a cancelled call may still arrive.
TICKETS = itertools.count()


def wait(call: Call[Outcome], report: Reporter | None) -> Outcome:
    """Run a call, and block this thread until it ends."""
    with closing(Mailbox()) as mailbox:
        poller = select.poll()
        poller.register(mailbox, select.POLLIN)
        try:
            call.start(mailbox, 0)
            while True:
                poller.poll(SIGNAL_CHECK_MILLISECONDS)
                for _, news in mailbox.take():
                    if is_outcome(news, report):
                        return cast(Outcome, news)
        except BaseException:
            call.cancel()
            raise


async def wait_async(call: Call[Outcome], report: Reporter | None) -> Outcome:
    """Run a call, and leave the event loop free until it ends."""
    ticket = next(TICKETS)
    with LoopMailbox.queue_for(ticket) as (mailbox, queue):
        try:
            call.start(mailbox, ticket)
            while not is_outcome(news := await queue.get(), report):
                pass
        except BaseException:
            call.cancel()
            raise
    return cast(Outcome, news)


def is_outcome(news: object, report: Reporter | None) -> bool:
    """Raise a failure, report a step, and return whether the news is neither."""
    if isinstance(news, Failure):
        raise exception(news)
    if isinstance(news, Step) and report is not None:
        report(Progress(news.stage, news.done, news.total))
    return not isinstance(news, Step)


class LoopMailbox:
    """The one mailbox of an event loop, so that many calls at once need no more file descriptors.

    It is open only while a call waits, so a client can outlive a loop, and serve several.
    """

    open: ClassVar[dict[asyncio.AbstractEventLoop, "LoopMailbox"]] = {}

    def __init__(self) -> None:
        self.mailbox = Mailbox()
        self.queues: dict[int, asyncio.Queue[object]] = {}

    def deliver(self) -> None:
        """Hand each piece of news to its call, unless that has been cancelled."""
        for ticket, news in self.mailbox.take():
            if ticket in self.queues:
                self.queues[ticket].put_nowait(news)

    @classmethod
    @contextmanager
    def queue_for(cls, ticket: int) -> Iterator[tuple[Mailbox, asyncio.Queue[object]]]:
        """Give the running loop's mailbox, and a queue that gets the news under `ticket`."""
        loop = asyncio.get_running_loop()
        if (shared := cls.open.get(loop)) is None:
            shared = cls()
            loop.add_reader(shared.mailbox.fileno(), shared.deliver)
            cls.open[loop] = shared
        shared.queues[ticket] = asyncio.Queue()
        try:
            yield shared.mailbox, shared.queues[ticket]
        finally:
            del shared.queues[ticket]
            if not shared.queues:
                del cls.open[loop]
                loop.remove_reader(shared.mailbox.fileno())
                shared.mailbox.close()


@atexit.register
def finish_cancelling() -> None:
    """Give servers up to a second to hear of cancelled calls, whose work would otherwise go on."""
    if (call := farewells()) is not None:
        wait(call, None)
