"""Reading arrival logs, as people save them."""

from twoq_env.logs.arrival_log import ArrivalLog, read_log
from twoq_env.logs.options import LogFormat

__all__ = ["ArrivalLog", "LogFormat", "read_log"]
