"""Traces paths in Sionna RT's Munich scene and writes them as a path list.

    python experiments/channels/trace_munich.py traced.csv

Sionna RT needs LLVM or a GPU. The scene's map data is © OpenStreetMap contributors.
"""

import sys

from sionna import rt

import sionna_ddsp as ddsp

scene = rt.load_scene(rt.scene.munich)
scene.frequency = 5.9e9
antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
scene.tx_array = scene.rx_array = antenna
scene.add(rt.Transmitter("station", position=[8.5, 21, 27]))
for i, y in enumerate(range(60, 100, 10)):
    scene.add(rt.Receiver(f"train-{i}", position=[45, y, 1.5], velocity=[0, 500 / 3.6, 0]))
traced = rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000)
ddsp.PathListChannel(traced).to_csv(sys.argv[1])
