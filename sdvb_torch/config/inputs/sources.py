"""The source of a user's module, with the user's other modules that it imports."""

import ast
import hashlib
import importlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_INSTALLED = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
# Each module's digest when it was last seen, with the spec that a reload replaces.
_seen: dict[str, tuple[str, ModuleSpec | None]] = {}


@contextmanager
def own_modules_importable() -> Iterator[None]:
    """`_target_` may name a module in the working directory."""
    folder = str(Path.cwd())
    is_added = folder not in sys.path
    sys.path.extend([folder] * is_added)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        if is_added and folder in sys.path:
            sys.path.remove(folder)


def is_library(module: str | None) -> bool:
    """Ours, Python's, or installed with pip; but not in editable form."""
    top = (module or "").partition(".")[0]
    if top == "sdvb_torch" or not top:
        return True
    spec = _spec(top)
    if spec is None or top == "__main__":
        return top in sys.stdlib_module_names
    places = [spec.origin] if spec.has_location else spec.submodule_search_locations or []
    return all(any(Path(str(place)).is_relative_to(root) for root in _INSTALLED) for place in places)


def source_digest(module: str) -> str | None:
    """None if the module has no file."""
    files = _files(module, {})
    return _digest(*(files[name] for name in sorted(files))) if files else None


def refresh(module: str) -> None:
    """Reloads what was edited since it was imported, so that the digest is of the code that runs."""
    is_stale = False
    for name, path in _files(module, {}).items():
        loaded, now = sys.modules.get(name), _digest(path)
        if loaded is not None and name != "__main__":
            earlier, spec = _seen.get(name, (now, None))
            is_stale |= earlier != now if spec is loaded.__spec__ else _is_newer_than_its_bytecode(path)
            if is_stale:
                with suppress(OSError):  # it knows the source only to the second
                    Path(importlib.util.cache_from_source(str(path))).unlink()
                importlib.reload(loaded)
    importlib.import_module(module)
    for name, path in _files(module, {}).items():
        _seen[name] = _digest(path), getattr(sys.modules.get(name), "__spec__", None)


def _is_newer_than_its_bytecode(path: Path) -> bool:
    with suppress(OSError):
        header = Path(importlib.util.cache_from_source(str(path))).read_bytes()[4:16]
        flags, seconds, size = (int.from_bytes(header[i : i + 4], "little") for i in (0, 4, 8))
        return flags == 0 and (seconds, size) != (int(path.stat().st_mtime) % 2**32, path.stat().st_size)
    return False


def _digest(*paths: Path) -> str:
    texts = (hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).digest() for path in paths)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


def _spec(name: str) -> ModuleSpec | None:
    """Without importing anything."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    parent = name.rpartition(".")[0]
    if not parent:
        return importlib.util.find_spec(name)
    places = getattr(_spec(parent), "submodule_search_locations", None)
    with suppress(KeyError):  # a namespace package below one that is not imported
        return PathFinder.find_spec(name, list(places)) if places else None
    return ModuleSpec(name, None, is_package=True)


def _files(module: str, found: dict[str, Path], visited: set[str] | None = None) -> dict[str, Path]:
    """A module comes after those it imports. Of the libraries, only the first module's own counts."""
    visited = set() if visited is None else visited
    visited.add(module)
    spec = _spec(module)
    if spec is None or not spec.has_location or not Path(str(spec.origin)).is_file():
        return found
    path = Path(str(spec.origin))
    for name in _imports(path, spec.parent or "") if path.suffix == ".py" else ():
        is_kin = name.partition(".")[0] == module.partition(".")[0]
        if name not in visited and (is_kin or not is_library(name)):
            _files(name, found, visited)
    found[module] = path
    return found


def _imports(path: Path, package: str) -> Iterator[str]:
    """Every name that may be a module, with its packages; also those inside functions."""
    names = [package]
    with suppress(SyntaxError, ImportError):  # importing the module will report it
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names += [f"{base}.{alias.name}" for alias in node.names]
    for parts in (name.split(".") for name in names if name):
        yield from (".".join(parts[:depth]) for depth in range(1, len(parts) + 1))


def import_trusted(modules: Iterable[str]) -> None:
    for module in modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise ValueError(f"cannot import {module}: {error}") from None
