"""Estimates and fitted values as the tables of PEtab."""

from collections.abc import Sequence

from aopinn.inference.result import Fit
from aopinn.petab.problem import PetabProblem

Table = list[dict[str, str]]


def simulation_table(problem: PetabProblem, values: Sequence[float], heading: str) -> Table:
    """The measurement table, with `values` under `heading` in place of its measurements."""
    return [
        {
            (heading if key == "measurement" else key): repr(value)
            if key == "measurement"
            else cell
            for key, cell in row.cells.items()
        }
        for row, value in zip(problem.files.measurements, values, strict=True)
    ]


def result_tables(problem: PetabProblem, fit: Fit) -> dict[str, Table]:
    if not (fit.outputs or fit.experiments):
        return {}
    parameters = []
    for name, row in problem.files.parameters.items():
        found = fit.parameters.get(problem.names[name])
        parameters.append(
            {**row.cells, **({"nominalValue": repr(found.estimate)} if found else {})}
        )
    fitted = [
        (fit.experiments[experiment].outputs if experiment else fit.outputs)[output].fitted[k]
        for experiment, output, k in problem.places
    ]
    return {
        "parameters": parameters,
        "simulations": simulation_table(problem, fitted, "simulation"),
    }
