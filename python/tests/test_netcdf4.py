"""netCDF-C reads what `analyse` writes back, and finds only the updated values changed."""

import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest

LAYOUTS = Path(__file__).parents[2] / "tests/fixtures/layouts"


def described(group):
    def attributes(holder):
        return {name: repr(holder.getncattr(name)) for name in holder.ncattrs() if name != "actual_range"}

    variables = {
        name: (v.dimensions, repr(v.dtype), v.endian(), v.chunking(), v.filters(), attributes(v))
        for name, v in group.variables.items()
    }
    sizes = {name: (len(dimension), dimension.isunlimited()) for name, dimension in group.dimensions.items()}
    return group.data_model, sizes, attributes(group), variables, [described(own) for own in group.groups.values()]


@pytest.mark.parametrize("name", ["restart.nc", "indexes.nc", "oldest.nc", "roomy.nc"])
def test_a_model_can_restart_from_the_output(name, tmp_path):
    (tmp_path / "table.csv").write_text("variable,y,x,value,sd\nplain,1,2,6,0.5\n")
    command = ["analyse", LAYOUTS / name, "--obs", "table.csv", "--out", "out", "--set", "filter.localization=none"]
    subprocess.run([sys.executable, "-m", "unifilter", *command], cwd=tmp_path, check=True)
    # netCDF-C only reads the files that h5py made.
    mode = "a" if name == "restart.nc" else "r"
    with netCDF4.Dataset(LAYOUTS / name) as before, netCDF4.Dataset(tmp_path / "out" / name, mode) as after:
        assert described(after) == described(before)
        read = before["plain"][:, 1, 2]
        gain = read.var(ddof=1) / (read.var(ddof=1) + 0.25)
        assert after["plain"][:, 1, 2].mean() == pytest.approx(read.mean() + gain * (6 - read.mean()), abs=1e-5)
        if mode == "a":
            # What the model adds must not land on the chunks that were moved.
            after.createVariable("added", "f8", ("member", "y", "x"))[:] = 1
            after.sync()
        for own, variable in before.variables.items():
            old, new = variable[:], after[own][:]
            if variable.ndim < 3:
                assert list(new) == list(old)
            else:
                assert np.array_equal(np.ma.getmaskarray(new), np.ma.getmaskarray(old))
                assert np.ma.allclose(new, after["plain"][:], rtol=0, atol=6e-4)
