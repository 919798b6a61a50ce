import numpy as np
import pytest
from matplotlib.figure import Figure
from sionna.phy.mapping import QAMSource
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp import plotting


def make(pilot=None, **options):
    rg = ResourceGrid(16, 33, 30e3, cyclic_prefix_length=6, **options)
    return ddsp.DDGrid(rg, max_doppler=4e3, pilot=pilot)


def axes():
    return Figure().subplots()


@pytest.mark.parametrize("shape", ["impulse", "spread"])
@pytest.mark.parametrize("scale", [1, 1e-20])
def test_the_map_peaks_at_the_path(shape, scale):
    grid, delay, doppler = make(ddsp.DDPilot(pdr_db=30, shape=shape)), 2.3e-6, -2500.0
    time = np.arange(16)[:, None] * 39 / 33 / 30e3
    response = np.exp(2j * np.pi * (doppler * time - delay * 30e3 * np.arange(33)))
    y = (scale * grid.pilot_symbols * response)[None, None].astype(np.complex64)
    paths = ddsp.Paths(
        np.reshape([scale, 0], (1, 1, 1, 1, 1, 2)),
        np.reshape([delay, 0], (1, 1, 1, 2)),
        np.reshape([doppler, 0], (1, 1, 1, 2)),
    )
    ax = axes()
    assert plotting.plot_dd_map(grid, y, true=paths, ax=ax) is ax
    mesh, marks = ax.collections
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    x, f = mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1))
    assert x == pytest.approx(2.3, abs=0.13) and f == pytest.approx(doppler, abs=200)
    assert np.allclose(marks.get_offsets(), [[2.3, doppler]])


def test_the_impulse_is_one_bin_of_the_grid():
    grid = make(ddsp.DDPilot(power_fraction=0.5, position=(5, 3)))
    x = ddsp.DDPilotMapper(grid)(QAMSource(2)([1, 1, 1, 16 * 33]))
    level = plotting.plot_grid(grid, x, ax=axes()).images[0].get_array()
    assert np.argwhere(level > 15).tolist() == [[3, 5]]
    assert level.max() == pytest.approx(10 * np.log10(16 * 33 / 2), abs=1)


def test_the_layout_shows_null_carriers_and_embedded_pilots():
    grid = make(num_guard_carriers=(2, 1), pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[4])
    expected = np.zeros((16, 33))
    expected[:, 2:-1], expected[4, 2:-1] = 2, 1
    assert np.array_equal(plotting.plot_grid(grid, ax=axes()).images[0].get_array(), expected)


def test_a_constellation_is_not_shrunk_by_an_outlier():
    sent = np.tile([1 + 1j, -1 + 1j], 100)
    ax = plotting.plot_constellation(np.append(sent, 1e3), sent=sent, ax=axes())
    assert [len(layer.get_offsets()) for layer in ax.collections] == [201, 2]
    assert 1 < ax.get_xlim()[1] < 2


def test_awkward_input():
    grid, zeros = make(ddsp.DDPilot()), np.zeros((1, 1, 1, 16, 33), complex)
    assert np.isfinite(
        plotting.plot_dd_map(grid, zeros, ax=axes()).collections[0].get_array()
    ).all()
    with pytest.raises(ValueError, match="five axes"):
        plotting.plot_dd_map(grid, zeros[0])
    with pytest.raises(ValueError, match="frame is 3"):
        plotting.plot_grid(grid, zeros, frame=3)
    with pytest.raises(ValueError, match="no superimposed pilot"):
        plotting.plot_dd_map(make(), zeros)
    with pytest.raises(ValueError, match="complex"):
        plotting.plot_constellation(zeros.real)
