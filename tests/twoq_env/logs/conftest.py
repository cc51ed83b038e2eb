import pytest

from twoq_env.logs import LogFormat, read_log


@pytest.fixture
def read(tmp_path):
    """Saves each content as a file whose name says nothing of its format, and reads them."""

    def read(*contents, period="1min", queues=(), top=None, since=None, until=None, **form):
        paths = [tmp_path / f"{name}.csv" for name in "ba"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        choice = {"queues": queues, "top": top, "since": since, "until": until}
        return read_log(paths, period, form=LogFormat(**form), **choice)

    return read
