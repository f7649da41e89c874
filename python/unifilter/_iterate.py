"""An iterative smoother round a simulator that runs in Python."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._analyse import Analysis, analyse, member_dimension
from ._errors import InputError

if TYPE_CHECKING:
    import numpy.typing as npt
    import pandas as pd
    import xarray as xr

    from ._experiment import Path


def iterate(
    simulator: Callable[["xr.Dataset"], "xr.Dataset | npt.ArrayLike"],
    ensemble: "xr.Dataset",
    observations: "pd.DataFrame | Path",
    *,
    passes: int = 6,
    map: Callable[..., Any] = map,
    **options: Any,
) -> Analysis:
    """Fits the members' parameters and parameter fields to readings, in `passes` of `analyse`.

    `simulator` takes one member. It returns its prediction of each reading, in the table's order, or a Dataset of the
    fields that are read. It runs for each member before each pass, through `map`: a pool's runs them in parallel.
    The `options` are those of `analyse`; `out` gets the last pass. The result's ensemble has the variables of
    `ensemble` alone.
    """
    import xarray as xr

    member = member_dimension(ensemble, options.get("member_dim"))
    if member not in ensemble.sizes:
        raise InputError("`ensemble` needs a dimension `member`; name another with `member_dim`")
    if passes < 1:
        raise InputError(f"`passes` is {passes}, and must be at least 1")
    out, previous = options.pop("out", None), options.pop("previous", None)
    overrides = dict(options.pop("overrides", None) or {})
    for number in range(1, passes + 1):
        outputs = list(map(simulator, (ensemble.isel({member: n}) for n in range(ensemble.sizes[member]))))
        both, predicted, spared = ensemble, None, {}
        if isinstance(outputs[0], xr.Dataset):
            fields = xr.concat([own.drop_vars(ensemble.data_vars, errors="ignore") for own in outputs], str(member))
            both = ensemble.assign(fields)
            spared = {f"state.{name}.update": False for name in fields.data_vars}
        else:
            predicted = _stacked(outputs, number)
        result = analyse(
            both,
            observations,
            predicted=predicted,
            overrides=spared | overrides,
            iteration=(number, passes),
            previous=previous,
            out=out if number == passes else None,
            **options,
        )
        ensemble, previous = ensemble.assign({name: result.ensemble[name] for name in ensemble.data_vars}), result
    return dataclasses.replace(result, ensemble=ensemble)


def _stacked(outputs: list[Any], number: int) -> Any:
    rows = [np.ravel(np.asarray(own, np.float64)) for own in outputs]
    for n, row in enumerate(rows):
        if row.size != rows[0].size or not np.isfinite(row).all():
            raise InputError(
                f"before pass {number}, the simulator gave member {n} {np.isfinite(row).sum()} finite predictions; "
                "it must give one for each reading"
            )
    return np.stack(rows, 1)
