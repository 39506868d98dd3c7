"""Progress bars, on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

Watch = Callable[[str, int, int], None]  # is told the phase, how much of it is done, and its total
_FORMAT = "{desc:<12}{percentage:3.0f}%|{bar:24}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left]"


def unwatched(phase: str, done: int, total: int) -> None:
    """The `Watch` that shows nothing."""


@contextmanager
def progress_bar(shown: bool) -> Iterator[Watch]:
    if not shown:
        yield unwatched
        return
    with tqdm(total=1, desc="compiling", bar_format=_FORMAT, smoothing=0.1) as bar:

        def watch(phase: str, done: int, total: int) -> None:
            is_new_count = bar.desc == "compiling" or done < bar.n  # otherwise the pace so far still holds
            bar.set_description_str(phase, refresh=False)
            bar.total = total
            if is_new_count:
                bar.reset(total)
            bar.update(done - bar.n)

        yield watch
        bar.update(bar.total - bar.n)
