"""Sensors: from a state to cells, and the response there."""

from tbdrun.models.sensors.base import Sensor
from tbdrun.models.sensors.blurred import ImageSensor, RangeDopplerSensor
from tbdrun.models.sensors.lattice import LatticeSensor
from tbdrun.models.sensors.sar import SarSensor
from tbdrun.scenario.sensors import SensorSpec

__all__ = ["Sensor", "build_sensor"]

_SENSORS: dict[str, type[Sensor]] = {
    "lattice": LatticeSensor,
    "image": ImageSensor,
    "range_doppler": RangeDopplerSensor,
    "sar": SarSensor,
}


def build_sensor(spec: SensorSpec) -> Sensor:
    sensor: Sensor = (spec.plugin or _SENSORS[spec.type])(spec)
    return sensor
