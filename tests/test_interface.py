"""The public names and signatures are a promise. Running this module rewrites their record."""

import inspect
from pathlib import Path

import jaxglm as jg

RECORD = Path(__file__).with_name("public_interface.txt")


def signature(item):
    if inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        return ""
    if item is jg.Status:
        return " " + " ".join(f"{status.name}={status.value}" for status in item)
    empty = inspect.Parameter.empty
    parameters = [p.replace(annotation=empty) for p in inspect.signature(item).parameters.values()]
    return str(inspect.Signature(parameters))


def interface():
    modules = {"": jg} | {f"{n}.": m for n in jg.__all__ if inspect.ismodule(m := getattr(jg, n))}
    return sorted(
        prefix + name + signature(getattr(module, name))
        for prefix, module in modules.items()
        for name in module.__all__
    )


def test_the_interface_is_as_recorded():
    assert interface() == RECORD.read_text(encoding="utf-8").splitlines()


def test_the_reference_lists_every_name():
    reference = (RECORD.parent.parent / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in jg.__all__ if f"`{name}`" not in reference] == []


if __name__ == "__main__":
    RECORD.write_text("\n".join(interface()) + "\n", encoding="utf-8")
