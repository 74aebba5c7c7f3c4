"""Disabling an inherited fast path when a subclass overrides the formulas behind it."""

from collections.abc import Mapping


def drop_stale(kind: type, base: type, sources: Mapping[str, tuple[str, ...]]) -> None:
    """Give a new subclass the base's general form of each shortcut whose sources it overrides."""

    def depth(name: str) -> int:
        return next(n for n, owner in enumerate(kind.__mro__) if name in vars(owner))

    for shortcut, names in sources.items():
        is_general = getattr(kind, shortcut) is getattr(base, shortcut)
        if not is_general and min(map(depth, names)) < depth(shortcut):
            setattr(kind, shortcut, vars(base)[shortcut])
