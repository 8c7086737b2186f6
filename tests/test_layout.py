"""The package's structure: imports go one way, and the public names are documented."""

import ast
import re
from pathlib import Path

import nfjax as nf
from nfjax.coupling.kernels import AbstractKernel
from nfjax.coupling.synapses import AbstractSynapse

ROOT = Path(__file__).parent.parent
ORDER = [
    *(
        "_version",
        "_errors",
        "_tracing",
        "_arguments",
        "_records",
        "_schedule",
        "_threads",
        "_blocks",
        "_allocator",
        "_kernel",
        "_kernel_cache",
        "_compile",
        "_control",
        "_loop",
        "_devices",
        "_lockstep",
        "_basis",
        "_arnoldi",
        "_display",
        "_tables",
        "_complex",
        "_fourier",
        "_interpolation",
    ),
    *("parameters", "coupling", "interface", "models", "riccati", "simulation", "spiking"),
    *("equations", "solutions", "search", "stability", "curves", "storage", "continuation"),
    *("linear_response", "fitting", "sweeping", "plot", "paper", "__init__", "__main__"),
]
MODELS = re.compile(r"\b(ThetaField|TwoPopulationField|WinfreeField|QIFField)\b")


def modules():
    for path in (ROOT / "nfjax").rglob("*.py"):
        parts = path.relative_to(ROOT / "nfjax").with_suffix("").parts
        yield parts, ast.parse(path.read_text(encoding="utf-8"))


def test_imports_go_one_way():
    for parts, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or node.names[0].name).split(".")[0]
                assert ORDER.index(imported) < ORDER.index(parts[0]), (parts, imported)


def test_no_solver_knows_a_model():
    for parts, tree in modules():
        if parts[0] not in ("models", "storage", "paper", "__init__"):
            names = [node.name for node in ast.walk(tree) if isinstance(node, ast.alias)]
            assert not MODELS.search(" ".join(names)), parts


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: nfjax\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    public = {*nf.__all__, *(f"plot.{name}" for name in nf.plot.__all__)} - {"plot", "__version__"}
    assert set(listed) == public


def test_the_page_on_models_has_every_public_kernel_and_synapse():
    page = (ROOT / "docs/models.md").read_text(encoding="utf-8")
    classes = [name for name in nf.__all__ if isinstance(getattr(nf, name), type)]
    bases = (AbstractKernel, AbstractSynapse)
    names = [name for name in classes if issubclass(getattr(nf, name), bases)]
    assert names and not [name for name in names if f"`{name}" not in page]


def test_the_architecture_names_only_what_exists():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    for name in re.findall(r"[\w/]+/\w+\.py", page):
        assert (ROOT / "nfjax" / name).is_file() or (ROOT / name).is_file(), name
    drawn = re.findall(r"^[│├└─ ]*(\w+) .* ([\w/]+\.py)$", page, re.MULTILINE)
    assert len(drawn) > 30
    for name, file in drawn:
        source = (ROOT / "nfjax" / file).read_text(encoding="utf-8")
        assert re.search(rf"(def|class) {name}\b", source), (name, file)
