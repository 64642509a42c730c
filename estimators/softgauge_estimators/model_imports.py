"""Letting a model file import the modules in its folder, as a script can, without leaving them behind."""

import os
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType

_IMPORT_LOCK = threading.RLock()  # a cluster's worker loads models on several threads


class ModelFolderImporter:
    """An import finder for the folder of one model file. It comes before every installed package."""

    def __init__(self, model_file: Path) -> None:
        self._folder = model_file.absolute().parent
        self._own_name = model_file.stem
        self._imported: set[str] = set()

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Afterwards they are forgotten, since another folder may have modules of the same names."""
        with _IMPORT_LOCK:
            self._forget_listings()
            hidden_modules = _unload(
                [each.name for each in iter_modules([self._folder]) if self._hides(each.name)]
            )
            # Cached bytecode would miss an edit within the same second, and litter the user's folder.
            before = sys.dont_write_bytecode
            sys.dont_write_bytecode = True
            sys.meta_path.insert(0, self)
            try:
                yield
            finally:
                sys.meta_path.remove(self)
                sys.dont_write_bytecode = before
                _unload(self._imported)
                sys.modules.update(hidden_modules)

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        # Libraries import the standard modules too, and would break on a user's signal.py or numbers.py.
        if path is not None or name in sys.stdlib_module_names or name == self._own_name:
            return None
        spec = PathFinder.find_spec(name, [str(self._folder), *sys.path])
        places = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
        if not any(Path(place).parent == self._folder for place in places):
            return None
        self._imported.add(name)
        return spec

    def holds(self, file: str) -> bool:
        """Whether a file is part of what was imported from the folder."""
        path = Path(file)
        top = path.relative_to(self._folder).parts[0] if self._folder in path.parents else ""
        return top.removesuffix(".py") in self._imported

    def _hides(self, name: str) -> bool:
        """Whether a module of this name is already loaded from somewhere else."""
        if name not in sys.modules or name in sys.stdlib_module_names or name in (self._own_name, "__main__"):
            return False
        here, loaded = PathFinder.find_spec(name, [str(self._folder)]), sys.modules[name]
        with_file = getattr(loaded, "__file__", None)
        return not (
            here and here.origin and with_file and Path(here.origin).resolve() == Path(with_file).resolve()
        )

    def _forget_listings(self) -> None:
        for folder in [*sys.path_importer_cache]:
            if f"{folder}{os.sep}".startswith(f"{self._folder}{os.sep}"):
                del sys.path_importer_cache[folder]


def _unload(names: Collection[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in [*sys.modules] if name.partition(".")[0] in names}
