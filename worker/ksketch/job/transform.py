"""`input.transform`: a Python function, named as `module:function`."""

import importlib
import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ksketch.core.options import did_you_mean
from ksketch.errors import JobFileError

_NAME = re.compile(r"[\w-]+(?:\.[\w-]+)*:\w+")


def check_transform(name: str) -> str:
    """Imports nothing: those who only read a job's summaries need not have its module."""
    if not _NAME.fullmatch(name) or name.partition(":")[0].endswith(".py"):
        raise ValueError("write it as module:function, such as events:split for the function split in events.py")
    return name


def import_transform(name: str, folder: Path) -> Callable[..., Any]:
    """The module may lie in the folder. One that is installed comes first, so none of ours can be hidden."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    module_name, _, function_name = name.partition(":")
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            raise _mistake(f"there is no module {module_name}. Put it beside the job file, or install it.") from None
        raise _mistake(f"importing {module_name} raised {type(error).__name__}: {error}.") from None
    function: Callable[..., Any] | None = getattr(module, function_name, None)
    if not callable(function):
        hint = did_you_mean(function_name, [each for each, value in vars(module).items() if callable(value)])
        raise _mistake(f"{getattr(module, '__file__', module_name)} has no function {function_name}.{hint}")
    if inspect.iscoroutinefunction(function) or not (takes(function, 1) or takes(function, 2)):
        raise _mistake("the function must be a plain one that takes the value, or the value and the record.")
    return function


def _mistake(problem: str) -> JobFileError:
    return JobFileError(f"input.transform: {problem}")


def takes(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * arguments)
    except (TypeError, ValueError):
        return False
    return True
