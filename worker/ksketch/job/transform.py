"""`input.transform`: a Python function, named as `module:function`."""

import importlib
import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import ValidationInfo

from ksketch.core.options import did_you_mean

_NAME = re.compile(r"[\w-]+(?:\.[\w-]+)*:\w+")


def check_transform(name: str, info: ValidationInfo) -> str:
    """The module may lie beside the job file. One that is installed comes first, so none of ours can be hidden."""
    if not _NAME.fullmatch(name) or name.partition(":")[0].endswith(".py"):
        raise ValueError("write it as module:function, such as events:split for the function split in events.py")
    folder = str(Path((info.context or {}).get("folder", "")).absolute())
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    function = find_function(name)
    if inspect.iscoroutinefunction(function) or not (_takes(function, 1) or _takes(function, 2)):
        raise ValueError("the function must be a plain one that takes the value, or the value and the record")
    return name


def find_function(name: str) -> Callable[..., Any]:
    module_name, _, function_name = name.partition(":")
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            raise ValueError(f"there is no module {module_name}. Put it beside the job file, or install it") from None
        raise ValueError(f"importing {module_name} raised {type(error).__name__}: {error}") from None
    function: Callable[..., Any] | None = getattr(module, function_name, None)
    if not callable(function):
        hint = did_you_mean(function_name, [each for each, value in vars(module).items() if callable(value)])
        raise ValueError(f"{getattr(module, '__file__', module_name)} has no function {function_name}.{hint}")
    return function


def _takes(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * arguments)
    except (TypeError, ValueError):
        return False
    return True
