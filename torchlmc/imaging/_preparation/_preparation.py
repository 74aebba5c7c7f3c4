"""Turns `restore`'s options into calibrated problems, which a checkpoint stores."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _distributed, _files, _precision
from ...inference import Checkpoint
from ..calibration import (
    OnSteps,
    with_form,
    with_scale,
    with_surroundings,
    with_unknowns,
)
from ..chains import job_seed
from ..model import Trait
from ..planning import Given, GivenOperator, Options, channels, colour_triples, with_palette
from ..problem import Notes, Problem, Tile, colour_groups, restored, stored, strips
from ..run import (
    STRIDE,
    Folder,
    Labels,
    Policy,
    Progress,
    StoppingRule,
    notes_on_memory,
    shared_out,
    tiles_within,
)
from ._identity import digest, responds_alike, response
from ._psfs import Planned, plan_with_psfs

PROBLEMS = "problems"  # the name of the checkpoint file that stores the problems


class Prepared(NamedTuple):
    """For each image, its problem, its tiles and its notes."""

    problems: list[Problem]
    tiles: list[list[Tile]]
    notes: list[Notes]


class Preparation:
    """Plans and calibrates the problems, or loads them from the checkpoint folder."""

    def __init__(self, path: Path | None) -> None:
        self.path = path

    def amended(self, options: Options, policy: Policy) -> tuple[Options, Policy, Notes]:
        """The options and the policy to run with, and a note on any change."""
        return options, policy, []

    def stopping(self, policy: Policy) -> dict[str, Any]:
        """The settings that determine when to stop, if the number of draws is not fixed."""
        return {} if policy.draws else {"precision": policy.precision}

    def folder(
        self, given: Given, options: Options, labels: Labels | None, settings: dict[str, Any]
    ) -> Folder:
        """The checkpoint folder, identified by the settings and by digests of all other inputs."""
        if self.path is None:
            return Folder(None, {})
        _files.prepare_folder(self.path)
        image, values = given.source.image, hashlib.sha256()
        for problem in given.problems:
            for window in strips(options.layout.size):
                values.update(problem.term.read(window).numpy().data)
        stated = [image.header.get(key) for key in ("GAIN", "RDNOISE", "READNOIS", "SATURATE")]
        stated += [image.header[key] for key in ("EGAIN", "ROWORDER") if key in image.header]
        sigmas = given.source.noise_map
        inputs = {
            "values": values.hexdigest(),
            "psf": [psf.value for psf in options.psfs],
            "pixel sizes": [[psf.spacing for psf in options.psfs], image.spacing],
            "noise": [options.noise, sigmas and sigmas.values.image],
            "weights": options.prior,
            "regions": labels and labels.digest,
            "header": [stated, image.metadata.quantisation],
        }
        return Folder(self.path, settings | {name: digest(one) for name, one in inputs.items()})

    def prepared(
        self, given: Given, options: Options, policy: Policy, folder: Folder, bar: Progress
    ) -> Prepared:
        """Plan and calibrate, resuming from any checkpoint. Every rank gets all the problems."""
        with _distributed.alone():
            file = folder.file(PROBLEMS, 0, 0)
        state = _distributed.from_first(lambda: file and file.load()) or self._planned(
            given, options, policy, bar
        )
        if file is not None:
            now = _responses(given, options)
            if not responds_alike(state.setdefault("responses", now), now):
                raise file.refusal("was made with a different operator")
        states, tiles = state["problems"], [[*map(_as_tile, own)] for own in state["tiles"]]
        bar.expect([tile.window for own in tiles for tile in own])

        def calibrated(number: int) -> tuple[dict[str, Any], Notes]:
            problem = with_surroundings(restored(states[number], given.problems[number]))
            seed, on_steps = job_seed(policy.seed, -1 - number), reporting(bar, policy)
            problem, notes = with_unknowns(problem, seed, on_steps)
            problem = with_scale(problem, seed, len(tiles[number]) > 1, on_steps)
            return stored(with_form(problem, seed, on_steps)), notes

        remaining = range(state["calibrated"], len(states))
        for number, (one, notes) in zip(remaining, shared_out(remaining, calibrated), strict=True):
            state["notes"][number] += notes
            states[number], state["calibrated"] = one, number + 1
            _save(file, state, is_last=number + 1 == len(states))
        return Prepared([*map(restored, states, given.problems)], tiles, state["notes"])

    def _planned(
        self, given: Given, options: Options, policy: Policy, bar: Progress
    ) -> dict[str, Any]:
        bar.expect([problem.term.read.whole for problem in given.problems])
        on_steps, triples = reporting(bar, policy), colour_triples(given.problems, options)
        planned = _again_without_haze(
            given, lambda own: plan_with_psfs(own, options, triples, policy.seed, on_steps)
        )
        problems, notes = [problem for problem, _ in planned], [own for _, own in planned]
        for triple in triples:
            colours, on_palette = with_palette(
                [problems[n] for n in triple], bool(options.channels)
            )
            for number, colour in zip(triple, colours, strict=True):
                problems[number], notes[number] = colour, notes[number] + on_palette
        tiles: list[list[Tile]] = [[] for _ in problems]
        for group in colour_groups(problems):
            limits = policy.chains, policy.memory / len(group)
            cuts = (tiles_within(problems[number], *limits) for number in group)
            cut = max(cuts, key=lambda own: own[0].overlaps)
            notes[group[0]] += notes_on_memory(problems[group[0]], cut, *limits)
            for number in group:
                tiles[number] = cut
        return {
            "problems": [*map(stored, problems)],
            "tiles": [[*map(_as_numbers, own)] for own in tiles],
            "notes": notes,
            "calibrated": 0,
        }


def _again_without_haze(given: Given, plan: Callable[[Given], Planned]) -> Planned:
    """Plan, then replan any channel that proves to have no haze.

    The first plan's background level and prior scale assumed haze, so they cannot be kept.
    """
    planned = plan(given)
    for frames in channels(given.problems):
        before, after = given.problems[frames[0]].term.forward, planned[frames[0]][0].term.forward
        if Trait.HAZE in before.traits and Trait.HAZE not in after.traits:
            problems = [given.problems[at].with_term(forward=after) for at in frames]
            for at, one in zip(frames, plan(replace(given, problems=problems)), strict=True):
                planned[at] = one
            planned[frames[0]][1].append(
                "The stack lacks the haze of a whole widefield PSF, so the PSF was not continued."
            )
    return planned


def reporting(bar: Progress, policy: Policy) -> OnSteps:
    """The callback that moves the bar during calibration."""
    left = policy.draws or STRIDE * 3 * StoppingRule(policy.precision).first_draws
    return lambda steps, size: bar.advance("calibrating", steps, left, size)


def _responses(given: Given, options: Options) -> Tensor:
    """The responses that identify user-defined operators. A kernel is identified by its digest."""
    problem, found = given.problems[0], [torch.zeros(0, device="cpu")]
    for operator in (psf.value for psf in options.psfs if isinstance(psf, GivenOperator)):
        data = _precision.moved(problem.term.read(problem.term.read.whole), problem.device)
        found.append(response(operator, data))
    return torch.cat(found)


def _save(file: Checkpoint | None, state: dict[str, Any], is_last: bool) -> None:
    if file is not None:
        _distributed.from_first(lambda: file.save(state) if is_last or file.is_due() else None)


def _as_numbers(tile: Tile) -> list[Any]:
    return [*([(part.start, part.stop) for part in w] for w in tile[:2]), tile.overlaps]


def _as_tile(numbers: Sequence[Any]) -> Tile:
    window, core = (tuple(slice(*ends) for ends in w) for w in numbers[:2])
    return Tile(window, core, tuple(numbers[2]))
