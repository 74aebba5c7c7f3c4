"""A Sphinx extension: a page of the reference for each public module, from its `__all__`."""

import inspect
import re

import torchlmc

# The members that the reference shows. The others are mostly for the package's own use.
MEMBERS = {
    "Sampler": "step move_block move_blocks take_step check_group step_statistics call_closure "
    "make_blocks shared_setting all_params live_params",
    "Metropolis": "propose accepted acceptance_rate",
    "Block": "buffers normals langevin kinetic proxes decayed_grads",
    "Flat": "gather scatter position setting times",
    "Point": "where",
    "Run": "summary to_arviz",
    "Marginal": "draws mean std quantile ess ess_tail rhat mcse",
    "WeightCollector": "step predict state_dict load_state_dict",
    "Cyclical": "sampling",
    "Prox": "forward value conjugate envelope subgradient",
    "LinearOperator": "forward adjoint norm",
    "MirrorMap": "value forward inverse curvature",
    "Preconditioner": "forward sqrt solve eigenvalue_range",
    "Target": "forward sample",
    "Posterior": "trusted verdict checks figure save load",
    "Noise": "energy variance",
    "Prior": "energy",
    "LearnedPrior": "save load",
    "Image": "values",
    "NoiseStream": "normal normals uniform",
}
FRONT = ["Run", "WeightCollector", "from_pyro", "infer", "sample", "smc"]
_DOORS = {*FRONT, "restore", "deconvolve"}  # other lower-case names may be arguments
_SECTION = re.compile(r"(Args|Attributes|Returns|Raises|Example):$")


def public_names():
    """From each module to the names that are documented under it, each once."""
    values = {name: getattr(torchlmc, name) for name in torchlmc.__all__}
    modules = [value for value in values.values() if inspect.ismodule(value)]
    elsewhere = {name for module in modules for name in module.__all__} - set(FRONT)
    front = [n for n, value in values.items() if value not in modules and n not in elsewhere]
    return {torchlmc: front} | {m: [n for n in m.__all__ if n not in front] for m in modules}


def _page(module, names):
    title = module.__name__
    lines = [title, "=" * len(title), "", inspect.getdoc(module).split("\n\n")[0], ""]
    if module is torchlmc:
        lines += [
            "The :doc:`samplers <torchlmc.samplers>` are here too, as `torchlmc.MALA`.",
            "",
        ]
    lines += [f".. currentmodule:: {title}", "", ".. autosummary::", "   :nosignatures:", ""]
    lines += [f"   {name}" for name in names]
    for name in names:
        kind = "class" if inspect.isclass(getattr(module, name)) else "function"
        lines += ["", f".. auto{kind}:: {name}"]
        lines += [f"   :members: {', '.join(MEMBERS[name].split())}"] if name in MEMBERS else []
    return "\n".join([*lines, ""])


def write_pages(app):
    (folder := app.srcdir / "docs" / "api").mkdir(exist_ok=True)
    for module, names in public_names().items():
        (folder / f"{module.__name__}.rst").write_text(_page(module, names), encoding="utf-8")


def as_restructured_text(_app, _what, _name, _object, _options, lines):
    """Docstrings are written for `help()`: equations are indented, and |x| and * are plain."""
    found, section = [], None
    for before, line in zip(["", *lines], lines, strict=False):
        if heading := _SECTION.match(line):
            section = heading[1]
        if section is None and line.startswith(" "):
            found += [".. code-block:: text", "", line] if not before else [line]
        else:
            found.append(line if section == "Example" else _escaped(line))
    lines[:] = found


def _escaped(line):
    parts = re.split(r"(`[^`]*`)", line)
    parts[::2] = (re.sub(r"(\||(?<!\*)\*(?!\*))", r"\\\1", part) for part in parts[::2])
    return "".join(parts)


def link_across_modules(app, env, node, text):
    """A docstring names `Run` or `linops.Blur` as a user would, without its whole module."""
    name = node["reftarget"].removeprefix("torchlmc.").removesuffix("()")
    for module, names in public_names().items() if node.get("refdomain") == "py" else ():
        own = name.removeprefix(module.__name__.removeprefix("torchlmc.") + ".")
        if own.split(".")[0] in names and (own[0].isupper() or own != name or own in _DOORS):
            place = env, node["refdoc"], app.builder, "obj", f"{module.__name__}.{own}"
            return env.get_domain("py").resolve_xref(*place, node, text)
    return None


def contents_of_the_reference(_app, name, source):
    if name == "docs/reference":
        pages = (f"api/{module.__name__}" for module in public_names())
        contents = "\n".join(["```{toctree}", ":maxdepth: 1", *pages, "```"])
        source[0] = source[0].replace("<!-- modules -->", contents)


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("missing-reference", link_across_modules)
    app.connect("source-read", contents_of_the_reference)
    app.connect("autodoc-process-docstring", as_restructured_text, priority=100)
