"""The package as a whole: its layers, its wheel, and its docs."""

import ast
import os
import re
import runpy
import shlex
import shutil
import sys
import sysconfig
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sdvb_torch as sd
from sdvb_torch.cli import _parser, main
from sdvb_torch.config.composing import SWEEP, TRAIN, plain
from sdvb_torch.config.dotted import flattened
from tests.support import ROOT, rows, run

# Each part imports only from those before it.
LAYERS = {
    "sdvb_torch": "version core link converters inference kernels detectors estimators receivers "
    "files config results experiments commands cli __main__",
    "sdvb_torch.results": "counts folders own_metrics report merging",
    "sdvb_torch.experiments": "captures training sweep study detect export reproduce benchmark",
}
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    folder, layers = ROOT.joinpath(*package.split(".")), LAYERS[package].split()
    paths = [path for path in folder.rglob("*.py") if path != folder / "__init__.py"]
    assert {Path(path.relative_to(folder).parts[0]).stem for path in paths} == set(layers)
    for path in paths:
        layer, names = Path(path.relative_to(folder).parts[0]).stem, list(imports(path))
        inside = {
            name.removeprefix(f"{package}.").split(".")[0] for name in names if name.startswith(f"{package}.")
        }
        assert inside <= set(layers[: layers.index(layer) + 1]), path
        assert "sdvb_torch" not in names, path
        if package == "sdvb_torch" and layer not in ("config", "results", "experiments", "commands"):
            assert not [name for name in names if re.search("hydra|omegaconf|tensorboard|matplotlib", name)]


def test_no_modules_import_each_other():
    paths = (ROOT / "sdvb_torch").rglob("*.py")
    graph = {".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports(path)) for path in paths}
    order = list(TopologicalSorter(graph).static_order())  # raises on a circle
    assert order.index("sdvb_torch.core.backends") < order.index("sdvb_torch.converters.adc")


def test_importing_the_package_loads_no_tooling():
    program = "import sys, sdvb_torch as sd; sd.Receiver, sd.SDVB, sd.tuned_step; print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", program).split())
    assert (
        "torch" in loaded
        and not {"hydra", "omegaconf", "tensorboard", "matplotlib", "numba", "triton"} & loaded
    )


@pytest.mark.parametrize("word", ["--help", "--version"])
def test_help_and_the_version_load_no_library(word):
    program = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import sdvb_torch.__main__"
    loaded = set(run(sys.executable, "-c", program, word).split())
    assert "argparse" in loaded and not {"torch", "numpy", "hydra"} & loaded


def test_help_lists_commands_and_experiments(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    text = capsys.readouterr().out
    assert all(
        name in text for name in ["sweep", "train", "detect", "merge", *SWEEP.overlays(), *TRAIN.overlays()]
    )


def test_the_wheel_works_outside_the_checkout_and_writes_nothing_into_itself(tmp_path):
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert "sdvb_torch/py.typed" in names and any(name.endswith("LICENSE") for name in names)
    assert {name.split("/")[0].split("-")[0] for name in names} == {"sdvb_torch"}
    site = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-compile",
        "--target",
        site,
        wheel,
    )
    installed = set(site.rglob("*"))

    # -S keeps the editable install of the checkout out of reach.
    sdvb = sys.executable, "-S", "-B", site / "bin" / "sdvb"
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    environment = os.environ | {"PYTHONPATH": paths}
    tiny = "stop.max_channels=2", "sweep.values=[4]", "device=cpu", "scenario.vectors_per_channel=16"
    learned = "conf=learned_comparison", "receivers=[sdvb2,unfolded2,oampnet2,detnet]"
    run(*sdvb, "sweep", *learned, *tiny, "output_dir=a", cwd=tmp_path, env=environment)
    assert len(rows(tmp_path / "a")) == 4

    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    environment.pop("NUMBA_CACHE_DIR", None)
    convert = "-c", "import torch, sdvb_torch; sdvb_torch.SigmaDeltaADC(1, 1, 1.0)(torch.ones(2))"
    first, second = (run(*sdvb[:-1], *convert, cwd=tmp_path, env=environment) for _ in range(2))
    assert "data saved" in first and "data loaded" in second and "data saved" not in second
    assert set(site.rglob("*")) == installed


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks_run(page, in_scratch):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "sd" in namespace


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name)
def test_commands_and_yaml_blocks_are_valid(page, in_scratch):
    shutil.copytree(ROOT / "examples", "examples")
    for block in blocks(page, "yaml"):
        Path(block.split()[1]).write_text(block, encoding="utf-8")  # its first line is "# <file name>"
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line, comments=True) or [""]
        if program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        elif program == "python" and words[0] != "-m":
            assert (ROOT / words[0]).exists()
        elif program == "sdvb" and words[0] in ("sweep", "export", "train"):
            settings = [
                word.replace("range(", "").rstrip(")") for word in words[1:] if not word.startswith("-")
            ]
            if "--multirun" in words:  # the first job
                settings = [word if "[" in word else re.split("[,:]", word)[0] for word in settings]
            assert plain((TRAIN if words[0] == "train" else SWEEP).compose(settings))
        elif program == "sdvb" and words != ["--help"]:
            assert _parser().parse_args(words).command == words[0]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_table_of_keys_is_current_and_has_every_key():
    tool = runpy.run_path(str(ROOT / "scripts" / "key_reference.py"))
    assert (text := tool["PAGE"].read_text(encoding="utf-8")) == tool["page"](), "run make docs"
    keys = flattened(plain(SWEEP.compose([]))) | flattened(plain(TRAIN.compose([])))
    fixed = [key for key in keys if not key.startswith(("receivers.", "detector."))]
    assert [key for key in fixed if f"| `{key}` |" not in text] == []


def test_the_api_reference_is_current_and_explains_every_argument():
    tool = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))
    assert tool["PAGE"].read_text(encoding="utf-8") == tool["page"](), "run make docs"
    items = [getattr(sd, name) for name in sd.__all__ if name != "__version__"]
    assert all(f"### {item.__name__}\n" in tool["PAGE"].read_text(encoding="utf-8") for item in items)
    items += [member for item in items if isinstance(item, type) for _, member in tool["members"](item)]
    unexplained = [
        (item, argument.name)
        for item in items
        for argument in tool["arguments"](item)
        if argument.name != "constellation" and not re.search(rf"\b{argument.name}\b", item.__doc__)
    ]
    assert unexplained == []


def prose(page):
    """A page's text below its title, without code blocks, headings and the targets of links."""
    text = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)
    return " ".join(re.sub(r"^#.*|\]\([^)]*\)", "", text, flags=re.MULTILINE).split())


TERMS = ROOT / "docs" / "terms.md"
ABBREVIATIONS = re.findall(
    r"^\| ([A-Z][A-Z-]+) \| ([^|]+) \|", TERMS.read_text(encoding="utf-8"), re.MULTILINE
)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.stem not in ("terms", "api", "keys")], ids=lambda page: page.name
)
def test_a_page_spells_an_abbreviation_out_before_it_uses_it(page):
    text = prose(page)
    uses = [
        (short, words, re.search(rf"(?<![\w-]){short}s?(?![\w-])", text)) for short, words in ABBREVIATIONS
    ]
    assert len(uses) > 15
    assert [
        short for short, words, use in uses if use and words.lower() not in text[: use.start()].lower()
    ] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [
        page.name for page in PAGES[1:] if f"]({page.relative_to(ROOT).as_posix()}) |" not in readme
    ] == []
