"""The libraries of the extra `aopinn[petab]`."""

from aopinn.errors import SetupError

try:
    import libsbml
    import yaml
except ImportError as error:
    raise SetupError(
        f"PEtab and SBML need the extra aopinn[petab] ({error}). In a clone, install it with: "
        "pip install '.[petab]'"
    ) from None

__all__ = ["libsbml", "yaml"]
