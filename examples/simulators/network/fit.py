"""Calibrate a water network with EPANET. Needs `pip install owa-epanet`: python fit.py

The unknowns are the pipes' Hazen-Williams roughness, by material, and a factor on all demands.
The measurements are a day of hourly pressures from four loggers, and the flow from the works.
"""

import tempfile
from pathlib import Path

import numpy as np
from epanet import toolkit as epanet

import hjprox as hj
from hjprox_client.files import read_array

HERE = Path(__file__).parent
PIPES = {
    "concrete": ["P1"],
    "ductile_iron": ["P2", "P4", "P9", "P14"],
    "cast_iron": ["P3", "P5", "P6", "P7"],
    "plastic": ["P8", "P10", "P11", "P12", "P13"],
}
LOGGERS = ["N1", "N3", "N5", "N8"]
METER = "P1"
HOUR = 3600


class Network:
    """Each worker opens the network once, and then runs it for every point."""

    def __init__(self, description):
        self.folder = tempfile.TemporaryDirectory()
        path = Path(self.folder.name, "town.inp")
        path.write_text(description)
        self.project = project = epanet.createproject()
        epanet.open(project, str(path), str(path.with_suffix(".rpt")), "")
        self.materials = {
            epanet.getlinkindex(project, pipe): material
            for material, pipes in PIPES.items()
            for pipe in pipes
        }
        self.loggers = [epanet.getnodeindex(project, name) for name in LOGGERS]
        self.meter = epanet.getlinkindex(project, METER)

    def __call__(self, p):
        project, pressure, flow = self.project, [], []
        for pipe, material in self.materials.items():
            epanet.setlinkvalue(project, pipe, epanet.ROUGHNESS, p[material])
        epanet.setoption(project, epanet.DEMANDMULT, p["demand"])
        epanet.openH(project)
        try:
            epanet.initH(project, epanet.INITFLOW)  # So that no run starts from the last one's end.
            while True:
                if epanet.runH(project) % HOUR == 0:
                    read = (epanet.getnodevalue(project, n, epanet.PRESSURE) for n in self.loggers)
                    pressure.append(list(read))
                    flow.append(epanet.getlinkvalue(project, self.meter, epanet.FLOW))
                if not epanet.nextH(project):
                    return {"pressure": np.array(pressure), "flow": np.array(flow)}
        finally:
            epanet.closeH(project)


def pose():
    measured = HERE / "measured.csv"
    roughness = {name: hj.Parameter(start=100, lower=40, upper=160) for name in PIPES}
    return hj.Problem(
        parameters=roughness | {"demand": hj.Parameter(start=1, lower=0.5, upper=1.5)},
        simulator=hj.Simulator(Network, params={"description": (HERE / "town.inp").read_text()}),
        terms=[
            hj.LeastSquares(
                output="pressure", target=read_array(measured, columns=LOGGERS), sigma=0.1
            ),
            hj.LeastSquares(output="flow", target=read_array(measured, column=METER), sigma=0.5),
        ],
    )


if __name__ == "__main__":
    print(hj.solve(pose(), seed=0))
