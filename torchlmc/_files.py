"""Writing files so that no crash, full disk or second job loses what was there."""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

_held: set[Path] = set()  # the folders that this process has locked


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # torch's writer fails again as it closes
        if isinstance(cause := error if isinstance(error, OSError) else error.__context__, OSError):
            raise _not_written(path, cause) from error
        raise
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """As `replacing`, for a format that is a folder."""
    remove(partial := path.with_name(f".{path.name}.partial"))
    try:
        yield partial
        remove(path)
        partial.replace(path)
    except OSError as error:
        raise _not_written(path, error) from error
    finally:
        remove(partial)


def _not_written(path: Path, error: OSError) -> OSError:
    return type(error)(
        f"cannot write {path} ({error.strerror or error}); if the disk is full, make room and run "
        "the same command again"
    )


def remove(path: Path) -> None:
    """Remove a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def spare(output: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse an output path that is, or contains, one of the run's input files."""
    for read in (
        Path(path).resolve() for path in inputs if output.exists() and Path(path).exists()
    ):
        if any(output.samefile(part) for part in (read, *read.parents)):
            raise FileExistsError(
                f"{output} is an input of this run, which even --force will not replace; write "
                "the results elsewhere"
            )


@contextlib.contextmanager
def locked(folder: Path, wait: bool = False) -> Iterator[None]:
    """Lock a folder against other processes. The OS releases the lock if this one is killed."""
    prepare_folder(folder)
    if sys.platform == "win32" or (key := folder.resolve()) in _held:
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
        except BlockingIOError:
            raise OSError(
                f"another job is writing to {folder}; wait, or choose another folder"
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        _held.add(key)
        yield
    finally:
        _held.discard(key)
        os.close(descriptor)


def prepare_folder(folder: Path) -> None:
    """Create a folder if need be, and make sure that it can be written to."""
    probe = folder / f".torchlmc-probe-{os.getpid()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise OSError(f"cannot write to the folder {folder} ({reason}); choose another") from None
